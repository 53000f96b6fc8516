package downlink

import (
	"context"
	"sync"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

// newlineEvery is a stock master's pace, and within the shortest timeout that a replica can have.
const newlineEvery = 950 * time.Millisecond

// Newlines are most of what waiting costs. So a crowd gets only about one in each
// newlineGap, but each replica still gets leastNewlines within --repl-timeout.
const newlineGap, leastNewlines = 2 * time.Millisecond, 20

// keepAliveEvery is shorter under a short timeout, but never zero.
func (d *Downlink) keepAliveEvery() time.Duration {
	return max(min(newlineEvery, d.cfg.Timeout/4), time.Millisecond)
}

// sleepers are the replicas that wait for long. One goroutine sends them all their
// newlines, since waking each for that would cost many times the write.
type sleepers struct {
	// mu is held for a whole round, so that no newline follows an answer.
	mu  sync.Mutex
	all map[*waiter]struct{}
}

// join has newlines sent to w until leave. Nothing else may write to it meanwhile.
func (s *sleepers) join(w *waiter) (leave func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.all == nil {
		s.all = map[*waiter]struct{}{}
	}
	s.all[w] = struct{}{}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.all, w)
	}
}

var newline = []byte{'\n'}

// sendNewlines sends one to each sleeper that could not wait another tick. It reports whether there are sleepers.
func (d *Downlink) sendNewlines(now time.Time) bool {
	s, tick := &d.sleepers, d.keepAliveEvery()
	s.mu.Lock()
	defer s.mu.Unlock()
	gap := min(time.Duration(len(s.all))*newlineGap, d.cfg.Timeout/leastNewlines)
	for w := range s.all {
		if now.Sub(w.lastNewline)+tick > gap {
			w.lastNewline = now
			w.r.out.Offer(newline)
		}
	}
	return len(s.all) > 0
}

// outlook is what a sleeper's answer depends on, and can change with time alone.
type outlook struct {
	live, stale, worth bool
	due                replstream.Offset
}

// tendSleepers keeps them alive, and wakes them when the outlook has changed, until ctx ends.
func (d *Downlink) tendSleepers(ctx context.Context) {
	var last *outlook
	for wait.Pause(ctx, time.Until(d.nextNewline(time.Now())), nil) {
		if !d.sendNewlines(time.Now()) {
			last = nil
			continue
		}
		link := d.Link.State()
		now := outlook{live: link.Live, stale: d.tooStale(link, d.Store.State().End)}
		if now.due, now.worth = d.Barriers.Due(); last == nil || now != *last {
			last = &now
			d.Changed.Fire()
		}
	}
}

// nextNewline is the first tick after a time. All share the ticks, which spares wake-ups.
func (d *Downlink) nextNewline(after time.Time) time.Time {
	every := d.keepAliveEvery()
	return after.Add(every - after.Sub(d.started)%every)
}

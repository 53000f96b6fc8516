package backlog

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

// diskJob is a kind of call to the disk that is watched for hanging.
type diskJob int

const (
	writingStream diskJob = iota
	syncingStream
	writingManifest
	writingSnapshot
	savingAbandoned
	deleting
	reading
	diskJobs
)

var diskJobNames = [diskJobs]string{
	"a write of the stream", "an fsync of the stream", "a write of the manifest", "a write of a snapshot",
	"a write of abandoned writes", "a deletion", "a read",
}

const (
	// A write only fills the page cache, so it counts as hung sooner than other calls.
	writeHungAfter = 2 * time.Second
	hungAfter      = 5 * time.Second
	// closePatience is how long Close waits while no call to the disk returns.
	closePatience = 10 * time.Second
	watchEvery    = 500 * time.Millisecond
)

// watch knows which calls to the disk are under way. Its lock is taken last.
type watch struct {
	mu   sync.Mutex
	jobs [diskJobs]struct {
		calls int
		// since is when the first began or the latest returned.
		since time.Time
	}
	returned uint64
}

// begin is used as: defer w.end(w.begin(job)).
func (w *watch) begin(job diskJob) diskJob {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.jobs[job].calls++; w.jobs[job].calls == 1 {
		w.jobs[job].since = time.Now()
	}
	return job
}

func (w *watch) end(job diskJob) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.returned++
	if w.jobs[job].calls--; w.jobs[job].calls > 0 {
		w.jobs[job].since = time.Now()
	}
}

// step notes that a job of many calls has got further.
func (w *watch) step(job diskJob) { w.end(w.begin(job)) }

func (w *watch) progress() uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.returned
}

func (w *watch) hung(opts *Options) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for job, state := range w.jobs {
		limit := hungAfter
		if diskJob(job) == writingStream {
			limit = writeHungAfter
		}
		if state.calls > 0 && time.Since(state.since) >= opts.wait(limit) {
			return fmt.Errorf("%s has hung for %v", diskJobNames[job], time.Since(state.since).Round(time.Second))
		}
	}
	return nil
}

// trouble needs mu.
func (s *Store) trouble() error {
	if err := s.watch.hung(&s.opts); err != nil {
		return err
	}
	if len(s.suspects) > 0 {
		return s.suspects[0].err
	}
	return nil
}

// keepWatching logs what State tells, and frees the memory of an idle tail. It never touches the disk.
func (s *Store) keepWatching(ctx context.Context) {
	var troubled, ahead bool
	var head Offset
	for sleep(ctx, s.opts.wait(watchEvery)) == nil {
		s.mu.Lock()
		if s.now(); s.tail.Head == head {
			s.tail.Rest()
		}
		head = s.tail.Head
		trouble, lead := s.trouble(), s.clock.lead
		s.mu.Unlock()
		switch {
		case trouble != nil && !troubled:
			s.opts.Log.Error().Err(trouble).Msg("the disk is failing; waiting for it")
		case trouble == nil && troubled:
			s.opts.Log.Info().Msg("the disk works again")
		}
		if lead > time.Second && !ahead {
			s.opts.Log.Warn().Stringer("by", lead.Round(time.Second)).
				Msg("the clock has stepped back; the times that the store records run on, ahead of it")
		}
		troubled, ahead = trouble != nil, lead > time.Second
	}
}

// unlessHung does not start work on a disk that hangs, and stops waiting for it once the disk does.
func (s *Store) unlessHung(work func() error) error {
	if err := s.watch.hung(&s.opts); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { done <- work() }()
	tick := time.NewTicker(s.opts.wait(watchEvery))
	defer tick.Stop()
	for {
		select {
		case err := <-done:
			return err
		case <-tick.C:
		}
		if err := s.watch.hung(&s.opts); err != nil {
			return err
		}
	}
}

// whileDiskMoves runs work, and abandons it if the disk stops answering.
func (s *Store) whileDiskMoves(work func() error) error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	patience := s.opts.wait(closePatience)
	tick := time.NewTicker(patience / 10)
	defer tick.Stop()
	for seen, since := s.watch.progress(), time.Now(); time.Since(since) < patience; {
		select {
		case err := <-done:
			return err
		case <-tick.C:
		}
		if now := s.watch.progress(); now != seen {
			seen, since = now, time.Now()
		}
	}
	return fmt.Errorf("the disk has not answered for %v; the stream is written up to offset %d", patience, s.Written())
}

// quietMutex holds log lines back until it is unlocked, since a log can block.
type quietMutex struct {
	sync.Mutex
	lines []logLine
}

type logLine struct {
	event   *zerolog.Event
	message string
}

// logLater needs mu. The caller adds the line's fields, and Unlock writes it.
func (s *Store) logLater(level zerolog.Level, message string) *zerolog.Event {
	event := s.opts.Log.WithLevel(level) //nolint:zerologlint // Unlock sends it
	s.mu.lines = append(s.mu.lines, logLine{event, message})
	return event
}

func (m *quietMutex) Unlock() {
	lines := m.lines
	m.lines = nil
	m.Mutex.Unlock()
	for _, line := range lines {
		line.event.Msg(line.message)
	}
}

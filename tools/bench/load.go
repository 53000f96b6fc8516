package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"time"
)

const (
	// One read buffer serves every replica, and is small enough to stay in the cache.
	readSize = 256 << 10
	// A background replica holds up the timed ones for one such read at most.
	backgroundReadSize = 64 << 10
	longestWait        = 20 * time.Millisecond
	// socketBudget narrows the window for very many replicas, since the kernel
	// throttles all sockets once they hold too much together.
	socketBudget = 1 << 30
)

// A load plays the origin's stream and every replica in one event loop. They
// share a core, and a goroutine for each would cost enough to hide the tier.
type load struct {
	ctx      context.Context
	work     *workload
	snapshot snapshotCheck
	window   int64 // how far the origin may run ahead of the slowest replica
	poller   *poller
	buf      []byte
	heard    time.Time

	// feed is the link that carries the stream into the tier; nil once that has ended.
	feed       *link
	sent, owed int64 // the bytes in (sent, owed] wait for room in the feed
	feedFull   bool

	replicas []*replica
	byFD     []*replica
	nextAck  time.Time
	acks     int
	turn     int

	marks  []mark
	delays []time.Duration
}

// A mark is a timed command: where it ends, and when it was sent.
type mark struct {
	end  int64
	sent time.Time
}

// newLoad takes over the feed, also when it fails.
func newLoad(ctx context.Context, feed *link, work *workload, window int64) (*load, error) {
	p, err := newPoller()
	if err != nil {
		feed.close()
		return nil, err
	}
	l := &load{ctx: ctx, work: work, window: window, poller: p, buf: make([]byte, readSize), feed: feed}
	if err := errors.Join(feed.detach(), p.add(feed.sock.fd)); err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

func (l *load) close() {
	l.endFeed()
	for _, r := range l.replicas {
		r.link.close()
	}
	l.poller.close()
}

func (l *load) endFeed() {
	if l.feed != nil {
		l.poller.remove(l.feed.sock.fd)
		l.feed.close()
		l.feed = nil
	}
}

// connect brings n replicas that hold the stream up to an offset, or fullSync,
// to the point of asking. Their PSYNC is a separate step, so that it can be timed.
func (l *load) connect(addr string, config *tls.Config, n int, from int64) ([]*replica, error) {
	for range n {
		link, err := dial(l.ctx, addr, config)
		if err != nil {
			return nil, fmt.Errorf("connect replica %d: %w", len(l.replicas)+1, err)
		}
		r := &replica{link: link, from: from, offset: from}
		l.replicas = append(l.replicas, r)
		if err := r.greet(len(l.replicas)); err != nil {
			return nil, fmt.Errorf("handshake of replica %d: %w", len(l.replicas), err)
		}
		if err := errors.Join(link.detach(), l.poller.add(link.sock.fd)); err != nil {
			return nil, err
		}
		for len(l.byFD) <= link.sock.fd {
			l.byFD = append(l.byFD, nil)
		}
		l.byFD[link.sock.fd] = r
	}
	return slices.Clone(l.replicas[len(l.replicas)-n:]), nil
}

func psyncAll(replicas []*replica) error {
	for _, r := range replicas {
		if err := r.psync(); err != nil {
			return err
		}
	}
	return nil
}

// join connects n replicas and returns when all have caught up.
func (l *load) join(addr string, config *tls.Config, n int, from int64) ([]*replica, error) {
	replicas, err := l.connect(addr, config, n, from)
	if err != nil {
		return nil, err
	}
	if err := psyncAll(replicas); err != nil {
		return nil, err
	}
	return replicas, l.drain()
}

// dismiss verifies replicas and disconnects them.
func (l *load) dismiss(replicas []*replica) error {
	for _, r := range replicas {
		if err := r.verify(l.work, l.snapshot); err != nil {
			return fmt.Errorf("a replica did not get the origin's bytes: %w", err)
		}
	}
	for _, r := range replicas {
		l.poller.remove(r.link.sock.fd)
		r.link.close()
	}
	l.replicas = slices.DeleteFunc(l.replicas, func(r *replica) bool { return r.link.sock.fd < 0 })
	return nil
}

// slowest returns the offset that all the replicas hold: fullSync while one is still syncing.
func slowest(replicas []*replica) int64 {
	offset := int64(math.MaxInt64)
	for _, r := range replicas {
		if r.state != streaming {
			return fullSync
		}
		offset = min(offset, r.offset)
	}
	return offset
}

// drain runs until every replica holds all that the origin has written.
func (l *load) drain() error {
	return l.until(func() bool { return l.sent == l.owed && slowest(l.replicas) >= l.sent })
}

func (l *load) until(done func() bool) error {
	l.heard = time.Now()
	for !done() {
		if err := l.step(longestWait); err != nil {
			return err
		}
	}
	return nil
}

// flood writes as fast as the slowest replica allows until done, then drains.
func (l *load) flood(done func() bool) error { return l.floodTo(math.MaxInt64, done) }

// floodBytes floods until the stream has grown by n bytes, rounded up to a whole command.
func (l *load) floodBytes(n int64) error {
	end := l.owed + n
	return l.floodTo(end, func() bool { return l.owed >= end })
}

func (l *load) floodTo(end int64, done func() bool) error {
	l.heard = time.Now()
	window := min(l.window, socketBudget/int64(len(l.replicas)))
	for !done() {
		// Topping up only by a good part of the window keeps the writes large.
		if limit := slowest(l.replicas) + window; limit-l.owed >= window/8 {
			l.owed = l.work.advance(min(limit, end)-1, 1)
		}
		if err := l.step(longestWait); err != nil {
			return err
		}
	}
	return l.drain()
}

// pace writes a batch of commands at every interval until done, whether or not
// the replicas keep up, then drains. It returns each batch's delay to each replica.
func (l *load) pace(interval time.Duration, batch int, done func() bool) ([]time.Duration, error) {
	l.heard = time.Now()
	l.marks = make([]mark, 0, 1<<14)
	l.delays = make([]time.Duration, 0, len(l.replicas)<<12)
	for _, r := range l.replicas {
		r.nextMark = 0
	}
	for due := time.Now(); !done(); {
		if now := time.Now(); !now.Before(due) {
			l.owed = l.work.advance(l.owed, batch)
			l.marks = append(l.marks, mark{end: l.owed, sent: now})
			// Making up for missed turns would send bursts, which is other work.
			if due = due.Add(interval); due.Before(now) {
				due = now.Add(interval)
			}
			if err := l.push(); err != nil {
				return nil, err
			}
		}
		if err := l.step(min(time.Until(due), longestWait)); err != nil {
			return nil, err
		}
	}
	err := l.drain()
	l.marks = nil
	return l.delays, err
}

// after returns a condition that holds from d after now.
func after(d time.Duration) func() bool {
	end := time.Now().Add(d)
	return func() bool { return !time.Now().Before(end) }
}

// step writes what is owed, waits for the sockets and reads each that is ready.
func (l *load) step(wait time.Duration) error {
	if err := l.push(); err != nil {
		return err
	}
	// Yielding here keeps the runtime from interrupting the loop at a worse moment.
	runtime.Gosched()
	if err := context.Cause(l.ctx); err != nil {
		return err
	}
	ready, err := l.poller.wait(max(min(wait, time.Until(l.nextAck)), 0))
	if err != nil {
		return fmt.Errorf("poll: %w", err)
	}
	if err := l.readAll(ready); err != nil {
		return err
	}
	now := time.Now()
	if now.Sub(l.heard) > patience {
		return fmt.Errorf("no replica got a byte for %s: the origin is at %d, the slowest at %d", patience, l.sent, slowest(l.replicas))
	}
	return l.ackDue(now)
}

func (l *load) push() error {
	if l.feed == nil {
		return nil
	}
	for {
		n, err := l.feed.offer(l.work.slice(l.sent, l.owed))
		if err != nil {
			return fmt.Errorf("write the stream: %w", err)
		}
		if l.sent += int64(n); n == 0 || l.sent == l.owed {
			break
		}
	}
	if full := l.sent < l.owed || len(l.feed.sock.unsent) > 0; full != l.feedFull {
		l.feedFull = full
		return l.poller.watchWrites(l.feed.sock.fd, full)
	}
	return nil
}

func (l *load) readAll(ready []int) error {
	background := ready[:0]
	for _, fd := range ready {
		var err error
		switch {
		case l.feed != nil && fd == l.feed.sock.fd:
			if err = l.feed.receive(l.buf, func([]byte) error { return nil }); err != nil {
				err = fmt.Errorf("the link that carries the stream broke: %w", err)
			}
		case l.byFD[fd].background:
			background = append(background, fd)
		default:
			err = l.read(l.byFD[fd], l.buf)
		}
		if err != nil {
			return err
		}
	}
	if len(background) == 0 {
		return nil
	}
	l.turn++
	return l.read(l.byFD[background[l.turn%len(background)]], l.buf[:backgroundReadSize])
}

func (l *load) read(r *replica, buf []byte) error {
	wasStreaming := r.state == streaming
	if err := r.link.receive(buf, r.consume); err != nil {
		return fmt.Errorf("replica at offset %d: %w", r.offset, err)
	}
	if r.offset > l.sent {
		return fmt.Errorf("a replica is at offset %d, past the origin's %d", r.offset, l.sent)
	}
	l.heard = time.Now()
	for ; !r.background && r.nextMark < len(l.marks) && l.marks[r.nextMark].end <= r.offset; r.nextMark++ {
		l.delays = append(l.delays, l.heard.Sub(l.marks[r.nextMark].sent))
	}
	if !wasStreaming && r.state == streaming {
		return r.ack()
	}
	return nil
}

// ackDue has each replica acknowledge once a second, spread over the second as real ones are.
func (l *load) ackDue(now time.Time) error {
	if now.Sub(l.nextAck) > time.Second {
		l.nextAck = now
	}
	for ; len(l.replicas) > 0 && !now.Before(l.nextAck); l.acks++ {
		l.nextAck = l.nextAck.Add(time.Second / time.Duration(len(l.replicas)))
		if r := l.replicas[l.acks%len(l.replicas)]; r.state == streaming {
			if err := r.ack(); err != nil {
				return fmt.Errorf("acknowledge: %w", err)
			}
		}
	}
	return nil
}

// Package wait has the ways in which the proxy's parts sleep and wake each other.
package wait

import (
	"context"
	"sync"
	"time"
)

// Signal wakes every Watch. Fire it after a change has been made.
type Signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// Fire wakes all who watch.
func (s *Signal) Fire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

func (s *Signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

// Watch is one goroutine's view of a Signal. It listens from its making, and
// again from before each Wait returns, so a loop that reads the state and then
// waits cannot miss a change.
type Watch struct {
	signal *Signal
	fired  <-chan struct{}
}

// Watch begins to listen.
func (s *Signal) Watch() *Watch { return &Watch{s, s.next()} }

// Wait waits for a change, for d, or for early unless it is nil. It returns false if ctx has ended.
func (w *Watch) Wait(ctx context.Context, d time.Duration, early <-chan struct{}) bool {
	defer func() { w.fired = w.signal.next() }()
	return pause(ctx, d, early, w.fired)
}

// Bell wakes one goroutine; rings while it is busy count as one.
type Bell chan struct{}

// NewBell returns a silent Bell.
func NewBell() Bell { return make(Bell, 1) }

// Ring never blocks.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// PollEvery is for waits on the stream's offset, which fires no Signal: that
// would cost the ingest path a lock per read.
const PollEvery = 50 * time.Millisecond

// Pause waits for d, or for early unless it is nil. It returns false if ctx has ended.
func Pause(ctx context.Context, d time.Duration, early <-chan struct{}) bool {
	return pause(ctx, d, early, nil)
}

func pause(ctx context.Context, d time.Duration, early, fired <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	case <-early:
	case <-fired:
	}
	return ctx.Err() == nil
}

// Every calls f at an interval until stop, which waits for a running call.
// Between calls it needs no goroutine.
func Every(interval time.Duration, f func()) (stop func()) {
	var mu sync.Mutex
	var timer *time.Timer
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(interval, func() {
		mu.Lock()
		defer mu.Unlock()
		if timer != nil {
			f()
			timer.Reset(interval)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		if timer != nil {
			timer.Stop()
			timer = nil
		}
	}
}

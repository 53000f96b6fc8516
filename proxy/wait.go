package proxy

import (
	"context"
	"sync"
	"time"
)

// signal wakes all who wait for a change. Take next before looking at the state.
type signal struct {
	mu sync.Mutex
	ch chan struct{}
}

func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

func (s *signal) fire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// bell wakes one goroutine; rings while it is busy count as one.
type bell chan struct{}

func newBell() bell { return make(bell, 1) }

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// pollEvery is for waits on the stream's offset, which fires no signal: that
// would cost the ingest path a lock per read.
const pollEvery = 50 * time.Millisecond

// pause waits for d, or for early unless it is nil. It returns false if ctx has ended.
func pause(ctx context.Context, d time.Duration, early <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	case <-early:
	}
	return ctx.Err() == nil
}

// every calls f at an interval until stop, which waits for a running call.
func every(interval time.Duration, f func()) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var job sync.WaitGroup
	job.Go(func() {
		for pause(ctx, interval, nil) {
			f()
		}
	})
	return func() {
		cancel()
		job.Wait()
	}
}

package wait

import (
	"sync"
	"time"
)

// idleFor is the longest that a worker waits for another job.
const idleFor = time.Second

// Workers runs each job at once, on a goroutine that has just finished another if
// there is one. Such a goroutine has the stack that a new one would first have to
// grow, and so frequent jobs stay cheap while rare ones hold no memory in between.
// The zero Workers is ready.
type Workers struct {
	mu sync.Mutex
	// idle has the latest to finish at its end.
	idle   []chan func()
	sweep  *time.Timer
	due    bool
	closed bool
}

// Go never blocks.
func (w *Workers) Go(job func()) {
	w.mu.Lock()
	last := len(w.idle) - 1
	if last < 0 {
		w.mu.Unlock()
		go w.work(job)
		return
	}
	next := w.idle[last]
	w.idle = w.idle[:last]
	w.mu.Unlock()
	next <- job
}

func (w *Workers) work(job func()) {
	for next := make(chan func(), 1); job != nil; job = <-next {
		if job(); !w.rest(next) {
			return
		}
	}
}

// rest reports whether the worker is to wait for another job.
func (w *Workers) rest(next chan func()) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.closed:
		return false
	case w.sweep == nil:
		w.sweep = time.AfterFunc(idleFor, w.dismiss)
	case !w.due:
		w.sweep.Reset(idleFor)
	}
	w.idle, w.due = append(w.idle, next), true
	return true
}

func (w *Workers) dismiss() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, next := range w.idle {
		close(next)
	}
	w.idle, w.due = nil, false
}

// Close leaves no goroutine waiting. Jobs still run.
func (w *Workers) Close() {
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	w.dismiss()
}

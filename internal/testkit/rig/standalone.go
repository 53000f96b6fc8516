package rig

import (
	"context"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync"
)

// Run gives body a T outside a test, cleans up after it, and reports whether it
// succeeded. Messages go to log. If ctx ends first, Run cleans up at once and
// leaves body behind, so the program should exit.
func Run(ctx context.Context, log io.Writer, body func(T)) bool {
	t := &standalone{ctx: ctx, log: log}
	done := make(chan struct{})
	go func() {
		defer close(done)
		body(t)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
	for cleanup := t.pop(); cleanup != nil; cleanup = t.pop() {
		cleanup()
	}
	return !t.Failed()
}

type standalone struct {
	ctx context.Context
	log io.Writer

	mu       sync.Mutex
	failed   bool
	cleanups []func()
}

func (t *standalone) Helper() {}

func (t *standalone) Logf(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, _ = fmt.Fprintf(t.log, format+"\n", args...)
}

func (t *standalone) Errorf(format string, args ...any) {
	if t.ctx.Err() != nil {
		return // the body is only finding that its servers are gone
	}
	t.Logf(format, args...)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.failed = true
}

func (t *standalone) Fatalf(format string, args ...any) {
	t.Errorf(format, args...)
	runtime.Goexit()
}

func (t *standalone) Failed() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.failed
}

func (t *standalone) Cleanup(cleanup func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cleanups = append(t.cleanups, cleanup)
}

func (t *standalone) pop() func() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.cleanups) == 0 {
		return nil
	}
	last := t.cleanups[len(t.cleanups)-1]
	t.cleanups = t.cleanups[:len(t.cleanups)-1]
	return last
}

// TempDir is inside the reaper's folder, so it goes even if the program is killed.
func (t *standalone) TempDir() string {
	r, err := theReaper()
	must(t, "starting the reaper", err)
	dir, err := os.MkdirTemp(r.scratch, "")
	must(t, "making a folder", err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

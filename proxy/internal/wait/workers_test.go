package wait

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestWorkersAreUsedAgainAndThenDismissed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w Workers
		want := func(what string, idle int) {
			t.Helper()
			synctest.Wait()
			w.mu.Lock()
			defer w.mu.Unlock()
			if len(w.idle) != idle {
				t.Fatalf("%s: %d workers wait, want %d", what, len(w.idle), idle)
			}
		}
		var all sync.WaitGroup
		all.Add(3)
		for range 3 {
			w.Go(func() { all.Done(); all.Wait() })
		}
		want("after jobs that wait for each other", 3)
		w.Go(func() {})
		want("after one more", 3)
		time.Sleep(idleFor)
		want("after a quiet spell", 0)

		w.Go(func() {})
		want("after a later job", 1)
		w.Close()
		ran := make(chan struct{})
		w.Go(func() { close(ran) })
		<-ran
		want("after Close", 0)
	})
}

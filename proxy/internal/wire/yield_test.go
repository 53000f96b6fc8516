package wire

import (
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func newYielder(t *testing.T) *Yielder {
	t.Helper()
	y, err := NewYielder()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(y.Close)
	return y
}

// It counts turns, not time: without a poll, a sender takes a vast number in Go's 10 ms.
func TestYieldLetsAReadyReaderRunOnOneCore(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	y := newYielder(t)
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	var read atomic.Int64
	var reader sync.WaitGroup
	reader.Go(func() {
		for buf := make([]byte, 1); ; read.Add(1) {
			if _, err := r.Read(buf); err != nil {
				return
			}
		}
	})
	const rounds = 100
	turns := 0
	for round := range int64(rounds) {
		if _, err := w.Write(ring); err != nil {
			t.Fatal(err)
		}
		for ; read.Load() == round; turns++ {
			y.free = time.Time{}
			y.Yield()
		}
	}
	_ = w.Close()
	reader.Wait()
	_ = r.Close()
	if turns > 5*rounds {
		t.Errorf("%d reads took %d turns", rounds, turns)
	}
}

func TestCloseReleasesEverySender(t *testing.T) {
	y := newYielder(t)
	var senders sync.WaitGroup
	for range 8 {
		senders.Go(func() {
			for range 1000 {
				y.Yield()
			}
		})
	}
	y.Close()
	senders.Wait()
	if _, open := <-y.polled; open {
		t.Error("a poll was left over")
	}
}

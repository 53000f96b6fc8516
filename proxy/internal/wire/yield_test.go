package wire

import (
	"os"
	"runtime"
	"slices"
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
	// A round in which the kernel keeps the reader's thread waiting takes many, so the median counts.
	turns := make([]int, rounds)
	for round := range int64(rounds) {
		if _, err := w.Write(ring); err != nil {
			t.Fatal(err)
		}
		for ; read.Load() == round; turns[round]++ {
			y.free = time.Time{}
			y.Yield()
		}
	}
	_ = w.Close()
	reader.Wait()
	_ = r.Close()
	if slices.Sort(turns); turns[rounds/2] > 5 {
		t.Errorf("the reads took %d turns", turns)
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

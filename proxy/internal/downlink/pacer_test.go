package downlink

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestPacerHoldsTheCapAndKeepsNobodySilent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const bytesPerSecond, senders, span = 1 << 20, 3000, 30 * time.Second
		p := NewPacer(bytesPerSecond, 0)
		ctx, cancel := context.WithTimeout(t.Context(), span)
		defer cancel()
		var mu sync.Mutex
		var longest time.Duration
		sent := map[bool]int64{}
		var all sync.WaitGroup
		for i := range senders {
			all.Go(func() {
				for partial := i%2 == 0; ; {
					grant, delay := p.reserve(1<<30, partial)
					if p.wait(ctx, delay) != nil {
						return
					}
					mu.Lock()
					longest, sent[partial] = max(longest, delay), sent[partial]+grant
					mu.Unlock()
				}
			})
			synctest.Wait()
		}
		all.Wait()
		allowed := bytesPerSecond * span.Seconds()
		if total := float64(sent[true] + sent[false]); total > 1.05*allowed || total < 0.95*allowed {
			t.Errorf("%.0f bytes went out under a cap of %.0f", total, allowed)
		}
		if sent[true] < 2*sent[false] || sent[false] == 0 {
			t.Errorf("partial resyncs got %d bytes, and full ones %d", sent[true], sent[false])
		}
		if longest > 5*time.Second {
			t.Errorf("a sender was silent for %s", longest)
		}
	})
}

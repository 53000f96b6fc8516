package proxy

import (
	"time"

	"golang.org/x/time/rate"
)

// pacer keeps snapshots and catch-up from starving live replicas.
type pacer struct {
	chunk int
	// slots holds one token per running transfer; nil means no cap.
	slots chan struct{}
	// all meters every paced byte. Partial resyncs are charged there too but
	// wait only on their own meter, so they go ahead of full ones. Nil means no cap.
	all, partial *rate.Limiter
}

// partialShare leaves full syncs enough to stay alive.
const partialShare = 0.8

func newPacer(bytesPerSecond int64, maxTransfers int) *pacer {
	p := &pacer{chunk: bulkChunk}
	if maxTransfers > 0 {
		p.slots = make(chan struct{}, maxTransfers)
	}
	if bytesPerSecond > 0 {
		p.chunk = int(min(max(bytesPerSecond/50, 1<<10), bulkChunk))
		p.all = rate.NewLimiter(rate.Limit(bytesPerSecond), p.chunk)
		p.partial = rate.NewLimiter(rate.Limit(bytesPerSecond)*partialShare, p.chunk)
	}
	return p
}

// spend charges n bytes, at most a chunk, and returns how long to wait before the next.
func (p *pacer) spend(n int, partial bool) time.Duration {
	if p.all == nil {
		return 0
	}
	now := time.Now()
	delay := p.all.ReserveN(now, n).DelayFrom(now)
	if partial {
		return p.partial.ReserveN(now, n).DelayFrom(now)
	}
	return delay
}

func (p *pacer) trySlot() bool {
	select {
	case p.slots <- struct{}{}:
		return true
	default:
		return p.slots == nil
	}
}

func (p *pacer) freeSlot() {
	if p.slots != nil {
		<-p.slots
	}
}

package downlink

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/psyncd/psyncd/proxy/internal/wait"
)

// Pacer keeps snapshots and catch-up from starving live replicas.
type Pacer struct {
	waiting atomic.Int64
	slots
	// all meters every paced byte. Partial resyncs are charged there too but
	// wait only on their own meter, so they go ahead of full ones. Nil means no cap.
	all, partial *rate.Limiter
}

const (
	// partialShare leaves full syncs enough to stay alive.
	partialShare = 0.8
	// round is how often each of many senders should get a turn.
	round      = 200 * time.Millisecond
	leastGrant = 64
)

// NewPacer returns a Pacer with these caps; 0 is none.
func NewPacer(bytesPerSecond int64, maxTransfers int) *Pacer {
	p := &Pacer{slots: slots{most: maxTransfers}}
	if bytesPerSecond > 0 {
		burst := int(min(max(bytesPerSecond/50, 1<<10), bulkChunk))
		p.all = rate.NewLimiter(rate.Limit(bytesPerSecond), burst)
		p.partial = rate.NewLimiter(rate.Limit(bytesPerSecond)*partialShare, burst)
	}
	return p
}

// reserve grants up to most bytes, and returns how long to wait before sending them.
// Grants shrink as the queue grows, so that none is silent for long enough to time out.
func (p *Pacer) reserve(most int64, partial bool) (grant int64, delay time.Duration) {
	if p.all == nil {
		return min(most, bulkChunk), 0
	}
	share := int64(p.all.Limit()*rate.Limit(round.Seconds())) / max(p.waiting.Load(), 10)
	grant = min(max(share, leastGrant), most, int64(p.all.Burst()))
	now := time.Now()
	delay = p.all.ReserveN(now, int(grant)).DelayFrom(now)
	if partial {
		delay = p.partial.ReserveN(now, int(grant)).DelayFrom(now)
	}
	return grant, delay
}

func (p *Pacer) wait(ctx context.Context, delay time.Duration) error {
	p.waiting.Add(1)
	defer p.waiting.Add(-1)
	wait.Pause(ctx, delay, nil)
	return ctx.Err()
}

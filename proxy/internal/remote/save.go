package remote

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wait"
)

// ErrStalled marks a server that sends keepalives in place of a snapshot.
var ErrStalled = errors.New("its save makes no progress")

const (
	// leastStall outlasts the five seconds for which Redis puts off a diskless save.
	leastStall = 12 * time.Second
	// slowestSave, in bytes of memory a second, allows for saves whose progress
	// cannot be seen: those before Redis 6.2, and those of a few large keys.
	slowestSave = 10 << 20
	// leastLastResort, and lastResortTimes the timeout, is the wait for a server that nothing can replace.
	leastLastResort = 30 * time.Second
	lastResortTimes = 5
	mostDoublings   = 6
)

// Patience says how long a snapshot is worth waiting for without a sign of progress.
type Patience struct {
	// LastResort says that there is no other source. Each of Stalls, the saves
	// that were given up before, then doubles the wait, so that an honest one ends.
	LastResort bool
	Stalls     int
	// Upstream says that the server is the upstream. If that is a psyncd, it bounds the wait itself.
	Upstream bool
	// Stalled, if set, is called each second once the save looks stuck.
	Stalled func()
}

func (p Patience) limits(timeout time.Duration, memory int64) (stalled, giveUp time.Duration) {
	forSize := time.Duration(min(max(memory, 0)/slowestSave, 1<<20)) * time.Second
	if p.LastResort {
		return leastStall + forSize, (max(leastLastResort, lastResortTimes*timeout) + forSize) << min(p.Stalls, mostDoublings)
	}
	return leastStall + forSize, max(leastStall, timeout) + forSize
}

// WatchSave ends the connection with ErrStalled if the server's save makes no
// progress for too long. Call stop, at least once, when the wait is over.
// Info.Saving is then the last that was seen of the save.
func (c *Conn) WatchSave(ctx context.Context, p Patience) (stop func()) {
	if p.Upstream && c.IsPsyncd() {
		return func() {}
	}
	stalled, giveUp := p.limits(c.dialer.Timeout, c.Info.Memory)
	seen, observable := c.Info.Saving, c.NoInfo == nil && !c.IsPsyncd()
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		observer := c.Observe()
		defer observer.Close()
		for progressed := time.Now(); wait.Pause(ctx, time.Second, nil); {
			// Most saves are over before they are worth a second connection. One that was
			// running already is watched from the start, so that its last progress is dated well.
			if observable && (seen != "" || time.Since(progressed) >= leastStall/2) {
				if info, err := observer.Info(ctx, "persistence"); err == nil && info.Saving != seen {
					seen, progressed = info.Saving, time.Now()
				}
			}
			idle := time.Since(progressed)
			if idle >= stalled && p.Stalled != nil && ctx.Err() == nil {
				p.Stalled()
			}
			if idle >= giveUp && ctx.Err() == nil {
				c.Abandon(fmt.Errorf("%w: it has sent only keepalives for %s", ErrStalled, idle.Round(time.Second)))
				return
			}
		}
	})
	return func() {
		cancel()
		watcher.Wait()
		c.Info.Saving = seen
	}
}

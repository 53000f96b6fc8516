package downlink

import (
	"context"
	"sync"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// A replica that sends only keepalives may be flushing or loading. It gets
	// stuckTimes the timeout, at least leastStuck, and its snapshot's size at
	// slowestLoad bytes a second.
	stuckTimes  = 5
	leastStuck  = 30 * time.Second
	slowestLoad = 1 << 20

	staleCheckEvery = 100 * time.Millisecond
)

// progress is how far a replica had come when that last changed.
type progress struct {
	snapshot    int64
	sent, acked replstream.Offset
	at          time.Time
}

// Run keeps waiting replicas alive until ctx ends. It drops those that are silent or stuck, and those that must not pass for current.
func (d *Downlink) Run(ctx context.Context) {
	defer d.workers.Close()
	var tending sync.WaitGroup
	defer tending.Wait()
	tending.Go(func() { d.tendSleepers(ctx) })
	checkEvery := min(time.Second, d.cfg.Timeout/4)
	tick := checkEvery
	if d.cfg.MaxStale > 0 {
		tick = min(tick, staleCheckEvery)
	}
	for checked := time.Now(); wait.Pause(ctx, tick, nil); {
		end, now := d.Store.State().End, time.Now()
		stale, due := d.tooStale(d.Link.State(), end), now.Sub(checked) >= checkEvery
		if !stale && !due {
			continue
		}
		checked = now
		for _, r := range d.Roster.all() {
			if err := r.check(now, end); err != nil {
				r.drop(err)
			} else if stale && r.caughtUp(end) {
				r.drop(errTooStale)
			}
		}
	}
}

func (d *Downlink) tooStale(link uplink.State, end replstream.Offset) bool {
	return d.cfg.MaxStale > 0 && !link.Deliberate && d.Link.Staleness(end) > d.cfg.MaxStale
}

// caughtUp reports whether the replica has all that we have, and could resume from there.
func (r *replica) caughtUp(end replstream.Offset) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return !r.backup && !r.lastAck.IsZero() && r.reader.Offset() >= end
}

// check returns why the replica must go. One that sent SYNC never speaks, so
// its silence counts only while it takes its snapshot.
func (r *replica) check(now time.Time, end replstream.Offset) error {
	r.mu.Lock()
	state, reader, transfer, slot, acked, loaded := r.state, r.reader, r.transfer, r.slot, r.acked, !r.lastAck.IsZero()
	r.mu.Unlock()
	if state == status.ReplicaWaiting || r.paced.Load() {
		r.watch.at = now
		return nil
	}
	timeout := r.d.cfg.Timeout
	if silent := now.Sub(r.since) - time.Duration(max(r.heard.Load(), r.moved.Load())); silent > timeout && (r.PSYNC || state == status.ReplicaSnapshot) {
		return errReplicaTimeout
	}

	seen, patience := progress{sent: reader.Offset(), acked: acked, at: r.watch.at}, max(stuckTimes*timeout, leastStuck)
	if transfer != nil {
		seen.snapshot, patience = transfer.Done.Load(), patience+time.Duration(transfer.Total/slowestLoad)*time.Second
	}
	hasWork := state == status.ReplicaSnapshot || seen.sent < end || (r.PSYNC && !loaded)
	if !hasWork || seen != r.watch || seen.at.IsZero() {
		r.watch, r.watch.at = seen, now
	}
	idle := now.Sub(r.watch.at)
	if idle > timeout && slot != nil {
		slot.free() // it may go on, but no longer keeps others waiting
	}
	if idle > patience {
		return errReplicaStuck
	}
	return nil
}

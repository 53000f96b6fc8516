package uplink

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

const (
	ackEvery = time.Second
	// A master ignores an ACK that comes before it has reaped its child, so the
	// first few after a marked snapshot follow each other quickly.
	eagerAckEvery = 20 * time.Millisecond
	eagerAcks     = 50
)

// acks is the link's account with the upstream. An ACK goes out every second and
// after each GETACK. With --ack replicas:N that one may be too early, so until
// sent has reached owed, each ACK of a replica brings another.
type acks struct {
	// sent is the offset last acknowledged, and owed the end of the last GETACK.
	sent, owed atomic.Int64
	wake       wait.Bell
}

func (a *acks) reset() {
	a.sent.Store(0)
	a.owed.Store(0)
}

// Acked is the offset last acknowledged to the upstream.
func (l *Link) Acked() replstream.Offset { return replstream.Offset(l.acks.sent.Load()) }

// ReplicaAcked passes a replica's acknowledgement on at once if a WAIT may hang on it.
func (l *Link) ReplicaAcked() {
	if l.cfg.AckReplicas > 0 && l.acks.sent.Load() < l.acks.owed.Load() {
		l.acks.wake.Ring()
	}
}

func (l *Link) acknowledge(ctx context.Context, u *remote.Conn, start streamStart) error {
	began, period := l.Store.State().End, min(ackEvery, l.Dialer.Timeout/4)
	var padded bool
	for n := 0; ; n++ {
		late, err := l.awaitDisk(ctx, period)
		state := l.Store.State()
		// Only a new link can mend a store that has failed.
		if err := cmp.Or(err, state.Failure); err != nil {
			return err
		}
		offset, started := l.ackOffset(state), !start.awaitsAck || state.End > began
		switch {
		case start.legacy && started:
		case start.legacy:
			err = u.Ack(0, false) // Redis 2.6 would answer an ACK, but never awaits one
		case diskHangs(state) && offset <= l.Acked():
			// An ACK or a newline would pass for health. A space does not, yet it
			// draws a reset if the upstream has closed a link that we are not reading.
			padded, err = true, writeText(u, " ")
		default:
			if padded {
				padded, err = false, writeText(u, "\n")
			}
			l.acks.sent.Store(int64(offset))
			err = cmp.Or(err, u.Ack(offset, l.cfg.AckFsynced))
		}
		if err != nil {
			return fmt.Errorf("sending ACK: %w", err)
		}
		interval := period
		switch {
		case late:
			interval = 0 // a GETACK may still be waiting for the disk
		case !started && n < eagerAcks:
			interval = min(eagerAckEvery, period)
		}
		if !wait.Pause(ctx, interval, l.acks.wake) {
			return nil
		}
	}
}

func writeText(w io.Writer, text string) error {
	_, err := io.WriteString(w, text)
	return err
}

// awaitDisk gives the store some time to do what --ack promises. Late says that this was not enough.
func (l *Link) awaitDisk(ctx context.Context, limit time.Duration) (late bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	if l.cfg.AckFsynced {
		err = l.Store.SyncContext(ctx)
	} else {
		err = l.Store.Drain(ctx)
	}
	if err != nil && ctx.Err() != nil {
		return true, nil
	}
	return false, err
}

// ackOffset is the offset that --ack lets us acknowledge.
func (l *Link) ackOffset(state backlog.State) replstream.Offset {
	switch {
	case l.cfg.AckFsynced:
		return state.Synced
	case l.cfg.AckReplicas > 0:
		return min(l.Replicas.Acknowledged(l.cfg.AckReplicas), l.Store.Written())
	}
	return l.Store.Written()
}

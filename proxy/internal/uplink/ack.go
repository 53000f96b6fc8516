package uplink

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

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
	began := l.Store.Written()
	for n := 0; ; n++ {
		offset, err := l.ackOffset()
		if err != nil {
			return err
		}
		started := !start.awaitsAck || l.Store.Written() > began
		switch {
		case !start.legacy:
			l.acks.sent.Store(int64(offset))
			err = u.Ack(offset, l.cfg.AckFsynced)
		case !started:
			err = u.Ack(0, false) // Redis 2.6 would answer an ACK, but never awaits one
		}
		if err != nil {
			return fmt.Errorf("sending ACK: %w", err)
		}
		interval := ackEvery
		if !started && n < eagerAcks {
			interval = eagerAckEvery
		}
		if !wait.Pause(ctx, min(interval, l.Dialer.Timeout/4), l.acks.wake) {
			return nil
		}
	}
}

// ackOffset is the offset that --ack lets us acknowledge.
func (l *Link) ackOffset() (replstream.Offset, error) {
	if l.cfg.AckFsynced {
		if err := l.Store.Sync(); err != nil {
			return 0, err
		}
	}
	state := l.Store.State()
	switch {
	case state.Failure != nil:
		return 0, state.Failure // only a new link can mend the store
	case l.cfg.AckFsynced:
		return state.Synced, nil
	case l.cfg.AckReplicas > 0:
		return min(l.Replicas.Acknowledged(l.cfg.AckReplicas), l.Store.Written()), nil
	}
	return l.Store.Written(), nil
}

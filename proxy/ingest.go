package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

// One read takes as much as stays in a core's cache, unless the disk budget is tiny.
const leastIngest, mostIngest = 64 << 10, 512 << 10

// stream relays and acknowledges until the link fails.
func (l *link) stream(ctx context.Context, drop context.CancelCauseFunc, u *upstream, start streamStart) error {
	l.acked.Store(0)
	l.ackOwed.Store(0)
	var acker sync.WaitGroup
	acker.Go(func() { drop(l.acknowledge(ctx, u, start)) })
	err := l.ingest(u.R)
	drop(err)
	acker.Wait()
	return err
}

// ingest is the hot path: read, scan, append, forward. It allocates nothing per command.
func (l *link) ingest(r io.Reader) error {
	store, journal := l.s.store, l.s.journal
	state := store.State()
	scanner, buf := replstream.NewScanner(state.DB), make([]byte, min(max(state.Budget/16, leastIngest), mostIngest))
	// The store has the stream up to stored; buf[:held] comes next, and is scanned.
	stored, held := state.End, 0
	for {
		n, readErr := r.Read(buf[held:])
		journal.StreamIn.Add(int64(n))
		whole, scanErr := scanner.Scan(buf[held : held+n])
		if held += n; whole > 0 {
			units := buf[:held-n+whole]
			if err := store.Append(units, scanner.DB()); err != nil {
				return err
			}
			stored = stored.Add(len(units))
			getAck := scanner.TakeGetAck()
			if getAck {
				l.ackOwed.Store(int64(stored))
			}
			journal.StreamOut.Add(l.s.hub.Publish(units, stored))
			if err := store.Flush(); err != nil {
				return err
			}
			if getAck {
				l.ack.ring()
			}
			held = copy(buf, buf[len(units):held])
		}
		switch {
		case scanErr != nil:
			return fmt.Errorf("after offset %d: %w", store.Written(), scanErr)
		case errors.Is(readErr, io.EOF):
			return errors.New("the upstream closed the connection")
		case readErr != nil:
			return readErr
		case held > len(buf)/2:
			if err := store.AppendPart(buf[:held]); err != nil {
				return err
			}
			stored, held = stored.Add(held), 0
		}
	}
}

const (
	ackEvery = time.Second
	// A master ignores an ACK that comes before it has reaped its child, so the
	// first few after a marked snapshot follow each other quickly.
	eagerAckEvery = 20 * time.Millisecond
	eagerAcks     = 50
)

func (l *link) acknowledge(ctx context.Context, u *upstream, start streamStart) error {
	began := l.s.store.Written()
	for n := 0; ; n++ {
		offset, err := l.promise()
		if err != nil {
			return err
		}
		started := !start.awaitsAck || l.s.store.Written() > began
		switch {
		case !start.legacy:
			l.acked.Store(int64(offset))
			err = u.Ack(offset, l.s.cfg.Ack.Fsynced)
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
		if !pause(ctx, min(interval, l.s.cfg.ReplTimeout/4), l.ack) {
			return nil
		}
	}
}

// promise is the offset that --ack lets us acknowledge.
func (l *link) promise() (replstream.Offset, error) {
	store, ack := l.s.store, l.s.cfg.Ack
	if ack.Fsynced {
		if err := store.Sync(); err != nil {
			return 0, err
		}
	}
	state := store.State()
	switch {
	case state.Failure != nil:
		return 0, state.Failure // only a new link can mend the store
	case ack.Fsynced:
		return state.Synced, nil
	case ack.Replicas > 0:
		return min(l.s.replicas.acknowledged(ack.Replicas), store.Written()), nil
	}
	return store.Written(), nil
}

// replicaAcked passes a replica's acknowledgement on at once if a WAIT may hang on it.
func (l *link) replicaAcked() {
	if l.s.cfg.Ack.Replicas > 0 && l.acked.Load() < l.ackOwed.Load() {
		l.ack.ring()
	}
}

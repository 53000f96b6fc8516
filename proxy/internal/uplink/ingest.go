package uplink

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/replstream"
)

// One read takes as much as stays in a core's cache, unless the disk budget is tiny.
const leastIngest, mostIngest = 64 << 10, 512 << 10

var errClosed = errors.New("the upstream closed the connection")

// stream relays and acknowledges until the link fails.
func (l *Link) stream(ctx context.Context, drop context.CancelCauseFunc, u *remote.Conn, start streamStart) error {
	l.acks.reset()
	l.huge.upstream = u
	var jobs sync.WaitGroup
	jobs.Go(func() { drop(l.acknowledge(ctx, u, start)) })
	jobs.Go(func() { l.probe(ctx, u, tellsOffset(u) && !start.legacy) })
	err := l.ingest(ctx, u.R)
	drop(err)
	// The last bytes may now be the only copy. With ctx ended, this starts their writing and does not wait.
	_ = l.Store.Drain(ctx)
	jobs.Wait()
	return err
}

// ingest is the hot path: read, scan, relay. It allocates nothing per command.
func (l *Link) ingest(ctx context.Context, r io.Reader) error {
	l.Barriers.Begin()
	defer l.Publisher.Flush()
	state := l.Store.State()
	scanner, buf := replstream.NewScanner(state.DB), make([]byte, min(max(state.Budget/16, leastIngest), mostIngest))
	// The store has the stream up to stored; buf[:held] comes next, and is scanned.
	stored, held := state.End, 0
	// unfinished is how much of that belongs to a unit that has not ended.
	var unfinished int64
	for {
		// Past the store's tail in memory, the origin is held back.
		if err := l.Store.AwaitRoom(ctx, len(buf)); err != nil {
			return err
		}
		n, readErr := r.Read(buf[held:])
		l.Journal.StreamIn.Add(int64(n))
		whole, scanErr := scanner.Scan(buf[held : held+n])
		if held += n; whole > 0 {
			units := buf[:held-n+whole]
			stored, unfinished = stored.Add(len(units)), 0
			if err := l.relay(units, stored, scanner); err != nil {
				return err
			}
			held = copy(buf, buf[len(units):held])
		}
		switch {
		case scanErr != nil:
			return fmt.Errorf("after offset %d: %w", l.Store.State().End, scanErr)
		case errors.Is(readErr, io.EOF):
			return errClosed
		case readErr != nil:
			return readErr
		case held > len(buf)/2:
			if large := state.Budget / 4; unfinished <= large && unfinished+int64(held) > large {
				l.askForEnd(ctx)
			}
			unfinished += int64(held)
			if err := l.Store.AppendPart(buf[:held]); err != nil {
				return err
			}
			stored, held = stored.Add(held), 0
		}
	}
}

// relay is the only way for whole units to reach the store and the replicas, and
// its order matters:
//
//  1. screen notes any barrier in the units before a replica can read them.
//  2. Append precedes Publish, so that a replica that Publish wakes finds the bytes.
//  3. The ACK for a GETACK is noted as owed before Publish, since a replica may answer at once.
//  4. Flush comes last, so that no replica waits for the index.
func (l *Link) relay(units []byte, end replstream.Offset, scanner *replstream.Scanner) error {
	if scanner.DB() == replstream.UnknownDB {
		scanner.Assume(l.Store.State().DB)
	}
	direct := l.screen(units, end, scanner)
	if err := l.Store.Append(units, scanner.DB()); err != nil {
		return err
	}
	getAck := scanner.TakeGetAck()
	if getAck {
		l.acks.owed.Store(int64(end))
	}
	l.Journal.StreamOut.Add(l.Publisher.Publish(direct, end))
	if getAck {
		l.Publisher.Hurry()
	}
	if err := l.Store.Flush(); err != nil {
		return err
	}
	if getAck {
		l.acks.wake.Ring()
	}
	return nil
}

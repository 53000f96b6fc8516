package barrier

import (
	"context"
	"errors"
	"io"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

const (
	scanChunk = 256 << 10
	// shortScan is the most that is read without taking turns, so that a replica
	// just behind never waits for one that is far behind.
	shortScan = 16 << 20
)

// After reports whether a barrier follows an offset of the current
// history. It may have to read the stream from there. An error is worth another try.
func (x *Index) After(ctx context.Context, offset Offset) (bool, error) {
	known, barred, sure := x.lookUp(offset)
	if known.Offset-offset > shortScan {
		select {
		case x.scanning <- struct{}{}:
			defer func() { <-x.scanning }()
		case <-ctx.Done():
			return false, context.Cause(ctx)
		}
		known, barred, sure = x.lookUp(offset)
	}
	if sure {
		return barred, nil
	}
	// A tool may stand inside a unit, from where a scan would go astray.
	from, err := x.store.UnitStart(offset)
	if err != nil && !errors.Is(err, backlog.ErrNotHeld) {
		return false, err
	}
	if err != nil || from < x.store.State().Start {
		from = offset
	}
	found, err := x.scan(ctx, replstream.Position{ID: known.ID, Offset: from}, known.Offset)
	if errors.Is(err, replstream.ErrBadStream) {
		// It stands inside a command whose start is gone. No server that can follow these ones does.
		return barred, nil
	} else if err != nil {
		return false, err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.follow().ID != known.ID {
		return false, backlog.ErrNewID
	}
	for _, s := range found {
		x.add(s)
	}
	x.known = min(x.known, from)
	return Offset(x.last.Load()) > offset, nil
}

// Scanned counts the bytes that After has read, and so tells a long scan from a hung one.
func (x *Index) Scanned() int64 { return x.scanned.Load() }

// lookUp is sure of its answer unless the stream from offset up to known must be read.
func (x *Index) lookUp(offset Offset) (known replstream.Position, barred, sure bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.known = min(x.known, x.follow().End)
	return replstream.Position{ID: x.id, Offset: x.known}, Offset(x.last.Load()) > offset, offset >= x.known
}

func (x *Index) scan(ctx context.Context, from replstream.Position, to Offset) (found []span, err error) {
	r, err := x.store.Resume(from)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	scanner, buf := replstream.NewScanner(0), make([]byte, min(to-from.Offset, scanChunk))
	for r.Offset() < to {
		if err := context.Cause(ctx); err != nil {
			return nil, err
		}
		n, err := r.Read(buf[:min(Offset(len(buf)), to-r.Offset())])
		if err != nil {
			return nil, err
		}
		x.scanned.Add(int64(n))
		whole, err := scanner.Scan(buf[:n])
		if err != nil {
			return nil, err
		}
		if r.Offset() == to && whole != n {
			return nil, replstream.ErrBadStream
		}
		if news := scanner.TakeCluster(); news.Barriers > 0 {
			found = append(found, span{from.Offset + Offset(news.From), from.Offset + Offset(news.To)})
		}
	}
	return found, nil
}

// Importing reports whether the store's newest snapshot, which the caller has
// seen, was taken during a slot import. An error is worth another try.
func (x *Index) Importing(snapshot backlog.Snapshot) (bool, error) {
	x.mu.Lock()
	inspected, importing := x.inspected, x.importing
	x.mu.Unlock()
	if inspected == snapshot {
		return importing, nil
	}
	r, err := x.store.Full(false)
	if err != nil {
		return false, err
	}
	defer r.Close()
	if *r.Snapshot != snapshot {
		return false, errors.New("the snapshot has been replaced")
	}
	if importing, err = rdbstream.Importing(io.LimitReader(r, snapshot.Size)); err != nil {
		return false, err
	}
	if importing {
		x.log.Warn().Int64("offset", int64(snapshot.Offset)).Err(rdbstream.ErrImporting).Msg("the stored snapshot is not served")
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.inspected, x.importing = snapshot, importing
	return importing, nil
}

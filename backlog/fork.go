package backlog

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/replstream"
)

// Fork goes on under a new id, whose stream equals ours up to at.Offset. That
// is End or, if the new master has told us so, further on. With WriteBehind
// it does not wait for the disk.
func (s *Store) Fork(at replstream.Position) error {
	s.mu.Lock()
	if end := s.end().Offset; at.Offset < end {
		s.mu.Unlock()
		return fmt.Errorf("fork point %d lies before the end, %d", at.Offset, end)
	}
	s.switchID(at)
	s.mu.Unlock()
	if s.behind.on {
		ring(s.behind.hurry)
		return nil
	}
	return s.fail(s.commit())
}

// switchID needs mu. A replica must learn the new id before it gets a byte
// written under it, so Readers end where the stream ends now.
func (s *Store) switchID(at replstream.Position) {
	end, before := s.end().Offset, restorableOf(s.Current)
	dropped := s.Current.Fork(at.ID, at.Offset, s.end())
	if lost := before.without(restorableOf(s.Current)); lost.exists() {
		lost.describe(s.logLater(zerolog.WarnLevel, "deleted a snapshot that names the wrong database for the new master's stream"))
	}
	s.ledger.Renamed(s.Revision)
	s.doom(dropped)
	for r := range s.readers {
		r.limit.Store(min(r.limit.Load(), int64(end)))
	}
	s.stopReaders(ErrNewID, func(r *Reader) bool {
		return (r.snapshot == nil && r.Offset() >= end) || slices.Contains(dropped, r.snapshot)
	})
}

var errNoBoundary = errors.New("it lies inside a command or a transaction")

// boundaryAt proves that offset is a unit boundary, by scanning up to it.
func (s *Store) boundaryAt(offset Offset) (files.Mark, error) {
	known, err := s.boundaryBefore(offset)
	if err != nil || known.Offset == offset {
		return known, err
	}
	r, err := s.Resume(replstream.Position{ID: s.position().ID, Offset: known.Offset})
	if err != nil {
		return files.Mark{}, err
	}
	defer r.Close()
	scanner, buf := replstream.NewScanner(known.DB), make([]byte, files.BlockSize)
	for {
		n, err := r.Read(buf[:min(Offset(len(buf)), offset-r.Offset())])
		if err != nil {
			return files.Mark{}, err
		}
		whole, err := scanner.Scan(buf[:n])
		switch {
		case err != nil:
			return files.Mark{}, fmt.Errorf("%w: %w", errNoBoundary, err)
		case r.Offset() < offset:
		case whole < n:
			return files.Mark{}, errNoBoundary
		default:
			return files.Mark{Offset: offset, DB: scanner.DB()}, nil
		}
	}
}

// UnitStart returns a unit boundary of the current history at or shortly before
// an offset below its end. ErrNotHeld says that the store knows of none.
func (s *Store) UnitStart(offset Offset) (Offset, error) {
	known, err := s.boundaryBefore(offset)
	return known.Offset, err
}

// boundaryBefore returns the last boundary at or before offset that the index knows.
func (s *Store) boundaryBefore(offset Offset) (files.Mark, error) {
	for at := offset; ; {
		s.mu.Lock()
		b := s.Current.SegmentAfter(at)
		if b == nil || at < s.Current.Start {
			s.mu.Unlock()
			return files.Mark{}, ErrNotHeld
		}
		v := b.View()
		s.mu.Unlock()
		if found, ok, err := s.boundaryIn(v, at); ok || err != nil {
			if err != nil {
				s.readFailed(b, at, err)
			}
			return found, err
		}
		at = b.From - 1
	}
}

func (s *Store) boundaryIn(v files.View, offset Offset) (found files.Mark, ok bool, err error) {
	if err := v.Blob.Acquire(s.fs.Open); err != nil {
		return files.Mark{}, false, err
	}
	defer v.Blob.Release()
	n, err := v.Find(offset)
	for ; err == nil && n > 0; n-- {
		var b files.Block
		if b, err = v.Block(n - 1); err == nil && b.Whole {
			return files.Mark{Offset: b.To, DB: b.DB}, true, nil
		}
	}
	if err != nil || v.Blob.Boundary == nil {
		return files.Mark{}, false, err
	}
	return *v.Blob.Boundary, true, nil
}

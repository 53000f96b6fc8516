package backlog

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rs/zerolog"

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
	end, before := s.end().Offset, s.Current.restorable()
	dropped := s.Current.fork(at.ID, at.Offset, s.end())
	if lost := before.without(s.Current.restorable()); lost.exists() {
		lost.describe(s.logLater(zerolog.WarnLevel, "deleted a snapshot that names the wrong database for the new master's stream"))
	}
	s.ledger.renamed(s.Revision)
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
func (s *Store) boundaryAt(offset Offset) (mark, error) {
	known, err := s.boundaryBefore(offset)
	if err != nil || known.Offset == offset {
		return known, err
	}
	r, err := s.Resume(replstream.Position{ID: s.position().ID, Offset: known.Offset})
	if err != nil {
		return mark{}, err
	}
	defer r.Close()
	scanner, buf := replstream.NewScanner(known.DB), make([]byte, blockSize)
	for {
		n, err := r.Read(buf[:min(Offset(len(buf)), offset-r.Offset())])
		if err != nil {
			return mark{}, err
		}
		whole, err := scanner.Scan(buf[:n])
		switch {
		case err != nil:
			return mark{}, fmt.Errorf("%w: %w", errNoBoundary, err)
		case r.Offset() < offset:
		case whole < n:
			return mark{}, errNoBoundary
		default:
			return mark{offset, scanner.DB()}, nil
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
func (s *Store) boundaryBefore(offset Offset) (mark, error) {
	for at := offset; ; {
		s.mu.Lock()
		b := s.Current.segmentAfter(at)
		if b == nil || at < s.Current.Start {
			s.mu.Unlock()
			return mark{}, ErrNotHeld
		}
		v := b.view()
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

func (s *Store) boundaryIn(v view, offset Offset) (found mark, ok bool, err error) {
	if err := v.blob.acquire(s.fs.Open); err != nil {
		return mark{}, false, err
	}
	defer v.blob.release()
	n, err := v.find(offset)
	for ; err == nil && n > 0; n-- {
		var b block
		if b, err = v.block(n - 1); err == nil && b.whole {
			return mark{b.to, b.db}, true, nil
		}
	}
	if err != nil || v.blob.Boundary == nil {
		return mark{}, false, err
	}
	return *v.blob.Boundary, true, nil
}

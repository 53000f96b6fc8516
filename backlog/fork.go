package backlog

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// Fork goes on under a new id, whose stream equals ours up to at.Offset. That
// is End or, if the new master has told us so, further on.
func (s *Store) Fork(at replstream.Position) error {
	s.mu.Lock()
	if end := s.Current.End.Offset; at.Offset < end {
		s.mu.Unlock()
		return fmt.Errorf("fork point %d lies before the end, %d", at.Offset, end)
	}
	s.switchID(at)
	s.mu.Unlock()
	return s.fail(s.commit())
}

// switchID needs mu. A replica must learn the new id before it gets a byte
// written under it, so Readers end where the stream ends now.
func (s *Store) switchID(at replstream.Position) {
	end := s.Current.End.Offset
	dropped := s.Current.fork(at.ID, at.Offset)
	s.doom(dropped)
	for r := range s.readers {
		r.limit.Store(min(r.limit.Load(), int64(end)))
	}
	s.stopReaders(ErrNewID, func(r *Reader) bool {
		return (r.snapshot == nil && r.Offset() >= end) || slices.Contains(dropped, r.snapshot)
	})
}

// ErrCannotRewind marks a Rewind that changed nothing and would fail again.
var ErrCannotRewind = errors.New("cannot rewind")

// Rewind cuts the stream back to at.Offset and goes on under at.ID, in one
// atomic step. It first saves the writes that it abandons, and returns that
// file's path.
func (s *Store) Rewind(at replstream.Position) (abandoned string, err error) {
	if err := s.Sync(); err != nil {
		return "", err
	}
	boundary, err := s.boundaryAt(at.Offset)
	if err == nil {
		abandoned, err = s.saveAbandoned(boundary)
	}
	switch failure := s.State().Failure; {
	case err == nil:
	case vfs.Exhausted(err), errors.Is(err, failure):
		return "", fmt.Errorf("rewinding to offset %d: %w", at.Offset, err) // worth another try
	default:
		return "", fmt.Errorf("%w to offset %d: %w", ErrCannotRewind, at.Offset, err)
	}
	record := Rewind{Offset: at.Offset, Reached: s.position().Offset, Since: s.Arrival(at.Offset), At: time.Now(), File: abandoned}
	s.restart(boundary, ErrRewound, func() {
		s.Current.rewound(record)
		s.switchID(at)
	})
	return s.path(abandoned), s.fail(s.commit())
}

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
			return mark{}, err
		case r.Offset() < offset:
		case whole < n:
			return mark{}, errors.New("it lies inside a command or a transaction")
		default:
			return mark{offset, scanner.DB()}, nil
		}
	}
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

// saveAbandoned writes the stream after from as commands that redis-cli --pipe takes.
func (s *Store) saveAbandoned(from mark) (name string, err error) {
	end := s.position()
	r, err := s.Resume(replstream.Position{ID: end.ID, Offset: from.Offset})
	if err != nil {
		return "", err
	}
	defer r.Close()
	selectDB := replstream.AppendRequest(nil, "SELECT", strconv.Itoa(from.DB))
	size := int64(len(selectDB)) + int64(end.Offset-from.Offset)
	if err := s.reserve(size); err != nil {
		return "", err
	}
	s.mu.Lock()
	name = baseName(from.Offset, s.newBlob().Serial) + abandonSuffix
	s.mu.Unlock()

	f, err := s.fs.Create(name)
	if err == nil {
		if _, err = f.WriteAt(selectDB, 0); err == nil {
			_, err = io.CopyN(io.NewOffsetWriter(f, int64(len(selectDB))), r, int64(end.Offset-from.Offset))
		}
		if err == nil {
			err = f.Sync()
		}
		err = errors.Join(err, f.Close(), s.fs.SyncDir())
	}
	if err != nil {
		s.removeFiles(size, name)
		return "", fmt.Errorf("saving the abandoned writes: %w", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asides = append(s.asides, aside{name, size})
	return name, nil
}

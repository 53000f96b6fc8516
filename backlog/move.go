package backlog

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"

	"github.com/psyncd/psyncd/backlog/internal/retention"
	"github.com/psyncd/psyncd/internal/vfs"
)

// moveAbandoned finishes the files of abandoned writes, also after a crash.
func (s *Store) moveAbandoned() error {
	for {
		if more, err := s.moveSegment(); err != nil {
			return fmt.Errorf("saving the abandoned writes: %w", err)
		} else if !more {
			return nil
		}
	}
}

func (s *Store) moveSegment() (more bool, err error) {
	s.janitorMu.Lock()
	defer s.janitorMu.Unlock()
	s.mu.Lock()
	if len(s.Moves) == 0 || s.failure != nil {
		s.mu.Unlock()
		return false, nil
	}
	m := s.Moves[0]
	v := m.Segments[0].View()
	s.mu.Unlock()

	s.watch.begin(savingAbandoned)
	f, err := s.fs.Reopen(m.File)
	if err == nil {
		if err = s.growAside(m.File, m.Size+int64(v.To-v.Blob.From)); err == nil {
			_, err = s.copyOut(io.NewOffsetWriter(f, m.Size), v, v.Blob.From)
		}
		if err == nil {
			err = f.Sync()
		}
		err = errors.Join(err, f.Close())
	}
	s.watch.end(savingAbandoned)
	if vfs.Missing(err) || errors.As(err, new(*Damage)) {
		s.opts.Log.Error().Err(err).Str("file", s.path(m.File)).Msg("a file of abandoned writes cannot be finished; the rest of them is set aside")
		for _, b := range m.Segments {
			s.keepDamaged(b)
		}
		m.Segments = nil
	} else if err != nil {
		return false, err
	}

	s.mu.Lock()
	if len(m.Segments) > 0 {
		s.doom(m.Segments[:1])
		m.Size, m.Segments = m.Size+int64(v.To-v.Blob.From), m.Segments[1:]
	}
	if s.Moves[0] = m; len(m.Segments) == 0 {
		s.Moves = s.Moves[1:]
	}
	s.mu.Unlock()
	return true, s.commit()
}

// growAside counts a file at its new size, unless that would leave no room for a manifest.
func (s *Store) growAside(name string, size int64) error {
	free := s.measure()
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.asides, func(a retention.Aside) bool { return a.Name == name })
	if i < 0 || size <= s.asides[i].Size {
		return nil
	}
	grow := size - s.asides[i].Size
	if grow+s.space.overhead/3 > free {
		return fmt.Errorf("the volume of %s has %d bytes free: %w", s.dir, free, syscall.ENOSPC)
	}
	s.space.used, s.asides[i].Size = s.space.used+grow, size
	return nil
}

package backlog

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

// maxPrevious bounds the replaced generations that are kept, whatever the budget.
const maxPrevious = 16

// Incoming is a snapshot being written. It counts for nothing until Replace or
// Add has succeeded, and must be closed in every case.
type Incoming struct {
	s        *Store
	at       replstream.Position
	appender *appender
	kept     bool
}

// Receive starts a snapshot that was taken at a position. Size is 0 if it is not known.
func (s *Store) Receive(at replstream.Position, size int64) (*Incoming, error) {
	if err := s.Fits(size); err != nil {
		return nil, err
	}
	s.mu.Lock()
	b, closed := s.newBlob(), s.closed
	if s.mu.Unlock(); closed {
		return nil, ErrClosed
	}
	b.Snapshot = &Snapshot{Offset: at.Offset}
	if err := s.create(b); err != nil {
		return nil, fmt.Errorf("creating a snapshot file: %w", err)
	}
	return &Incoming{s: s, at: at, appender: newAppender(b)}, nil
}

// Write appends to the snapshot. It returns a *BudgetError once the snapshot has
// outgrown the budget.
func (in *Incoming) Write(p []byte) (int, error) {
	s := in.s
	for rest := p; len(rest) > 0; {
		chunk := rest[:min(len(rest), 4*blockSize)]
		rest = rest[len(chunk):]
		size, need := int64(in.appender.to)+int64(len(chunk)), int64(len(chunk))+2*recordSize
		s.mu.Lock()
		s.space.incoming = max(s.space.incoming, size)
		err := s.fits(size)
		s.mu.Unlock()
		if err == nil {
			err = s.reserve(need)
		}
		if err != nil {
			return 0, err
		}
		err = in.appender.write(chunk, false, 0, time.Time{})
		s.mu.Lock()
		s.space.used += in.appender.show() - need
		s.mu.Unlock()
		if err != nil {
			return 0, s.fail(fmt.Errorf("writing a snapshot: %w", err))
		}
	}
	return len(p), nil
}

func (in *Incoming) finish(info Snapshot) (*blob, error) {
	s, b := in.s, in.appender.blob
	err := in.appender.seal()
	if err == nil {
		err = b.syncFiles()
	}
	if err == nil {
		err = s.fs.SyncDir()
	}
	if err != nil {
		return nil, s.fail(fmt.Errorf("writing a snapshot: %w", err))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.used += in.appender.show()
	info.Offset, info.Size = in.at.Offset, int64(b.To)
	*b.Snapshot = info
	return b, nil
}

// Replace makes the snapshot the start of a new history. The old one stays on
// disk until the budget needs the room. Info's Offset and Size are filled in.
func (in *Incoming) Replace(info Snapshot) error {
	s := in.s
	b, err := in.finish(info)
	if err == nil {
		err = s.mend()
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	end := s.Current.End
	s.mu.Unlock()
	s.restart(end, ErrReplaced, func() {
		s.stopReaders(ErrReplaced, func(*Reader) bool { return true })
		s.retire(s.Current)
		s.Current = &generation{
			ID: in.at.ID, Start: in.at.Offset, End: mark{in.at.Offset, info.DB},
			Snapshots: []*blob{b}, SnapshotSize: b.Snapshot.Size,
		}
	})
	in.kept = true
	return s.fail(s.commit())
}

// retire needs mu.
func (s *Store) retire(g *generation) {
	if len(g.blobs()) == 0 {
		return
	}
	g.Retired = time.Now()
	if s.Previous = append(s.Previous, g); len(s.Previous) <= maxPrevious {
		return
	}
	// The smallest goes, so that an origin that keeps restarting empty cannot
	// push out the last history with data.
	size := func(g *generation) int64 { return g.SnapshotSize + int64(g.End.Offset-g.Start) }
	smallest := slices.MinFunc(s.Previous, func(a, b *generation) int { return int(size(a) - size(b)) })
	s.doom(smallest.blobs())
	s.Previous = slices.DeleteFunc(s.Previous, func(g *generation) bool { return g == smallest })
}

// Add makes it a snapshot of the current history. It returns ErrNotHeld unless
// the history holds the snapshot's position.
func (in *Incoming) Add(info Snapshot) error {
	s := in.s
	b, err := in.finish(info)
	if err != nil {
		return err
	}
	s.mu.Lock()
	g := s.Current
	if in.kept = g.history().Holds(in.at); in.kept {
		i := len(g.Snapshots)
		for i > 0 && g.Snapshots[i-1].Snapshot.Offset > in.at.Offset {
			i--
		}
		g.Snapshots, g.SnapshotSize = slices.Insert(slices.Clone(g.Snapshots), i, b), b.Snapshot.Size
		s.changed, s.space.reshaped = true, s.Revision
	}
	s.mu.Unlock()
	if !in.kept {
		return fmt.Errorf("a snapshot at offset %d: %w", in.at.Offset, ErrNotHeld)
	}
	s.nudge()
	return s.checkpoint()
}

// Close deletes the snapshot unless it was kept.
func (in *Incoming) Close() {
	b := in.appender.blob
	b.release()
	if !in.kept {
		in.s.unlink(b)
	}
	in.s.mu.Lock()
	defer in.s.mu.Unlock()
	in.s.space.incoming = 0
}

// BudgetError says that a snapshot cannot be stored.
type BudgetError struct {
	// Size is the snapshot's; Need adds the one in service and room for the stream.
	Size, Need, Budget int64
	// Volume says that the limit is the volume's, not the configured one.
	Volume bool
}

func (e *BudgetError) Error() string {
	cure := "raise --max-disk"
	if e.Volume {
		cure = "make room on the volume"
	}
	return fmt.Sprintf("a snapshot of %d bytes needs %d bytes of disk, but the budget is %d bytes; %s",
		e.Size, e.Need, e.Budget, cure)
}

// Fits returns a *BudgetError unless a new snapshot of that size can be written
// while the present one stays in service.
func (s *Store) Fits(size int64) error {
	s.measure()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fits(size)
}

func (s *Store) fits(size int64) error {
	budget := s.budget(size)
	need := size + s.streamRoom(budget)
	if b := s.Current.newest(); b != nil {
		need += b.diskSize
	}
	if need > budget {
		return &BudgetError{Size: size, Need: need, Budget: budget, Volume: budget < s.wanted(size)}
	}
	return nil
}

var errUnitTooLarge = errors.New("nothing is left to delete: a command, a transaction or a snapshot is too large for --max-disk")

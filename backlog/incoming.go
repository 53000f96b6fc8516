package backlog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/retention"
	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// maxPrevious bounds the replaced histories that are kept, whatever the budget.
	maxPrevious = 16
	// writeBackStep is how much of a snapshot goes to the disk at a time, so that
	// its last fsync is short and holds up no other.
	writeBackStep = 8 << 20
)

// Incoming is a snapshot being written. It counts for nothing until Replace or
// Add has succeeded, and must be closed in every case.
type Incoming struct {
	s     *Store
	at    replstream.Position
	claim retention.Claim
	kept  bool

	// Store.mu guards these. Size includes a write that is under way.
	size    int64
	dropped bool

	// filesMu lets the janitor delete the files while the source is silent.
	filesMu     sync.Mutex
	appender    *files.Appender
	writtenBack int64
	discarded   bool
}

// Receive starts a snapshot that was taken at a position. Size is 0 if it is
// not known. It is for one that somebody cannot do without: if there is no room
// otherwise it costs the snapshot in service, with a warning.
func (s *Store) Receive(at replstream.Position, size int64) (*Incoming, error) {
	if err := s.Fits(size); err != nil {
		return nil, err
	}
	return s.receive(at, retention.MayTakeAll)
}

// ReceiveBeside is Receive for a snapshot that is only preferable. If it or the
// stream outgrows the room, it is dropped, and fails with ErrNoRoomBeside.
func (s *Store) ReceiveBeside(at replstream.Position, size int64) (*Incoming, error) {
	c, err := s.claimBeside(size)
	if err != nil {
		return nil, err
	}
	return s.receive(at, c)
}

func (s *Store) receive(at replstream.Position, c retention.Claim) (*Incoming, error) {
	s.mu.Lock()
	b, closed := s.newBlob(), s.closed
	if s.mu.Unlock(); closed {
		return nil, ErrClosed
	}
	b.Snapshot = &Snapshot{Offset: at.Offset}
	s.watch.begin(writingSnapshot)
	err := s.create(b)
	if s.watch.end(writingSnapshot); err != nil {
		return nil, fmt.Errorf("creating a snapshot file: %w", err)
	}
	in := &Incoming{s: s, at: at, claim: c, appender: files.NewAppender(b)}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.incoming = append(s.incoming, in)
	return in, nil
}

// optionalIncoming needs mu. It returns a snapshot that the janitor may drop, or nil.
func (s *Store) optionalIncoming() *Incoming {
	for _, in := range s.incoming {
		if in.claim != retention.MayTakeAll && !in.dropped {
			return in
		}
	}
	return nil
}

// Write appends to the snapshot. It returns a *BudgetError once the snapshot has
// outgrown the budget.
func (in *Incoming) Write(p []byte) (int, error) {
	for chunk := range slices.Chunk(p, 4*files.BlockSize) {
		need := int64(len(chunk)) + 2*files.RecordSize
		if err := in.reserve(int64(len(chunk)), need); err != nil {
			return 0, err
		}
		if err := in.write(chunk, need); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func (in *Incoming) reserve(grow, need int64) error {
	s := in.s
	s.mu.Lock()
	in.size += grow
	s.LargestSnapshot = max(s.LargestSnapshot, in.size)
	err, dropped := s.fits(in.size), in.dropped
	s.mu.Unlock()
	if err == nil && !dropped {
		err = s.reserveAs(in.claim, need)
	}
	if tooLarge := errors.Is(err, ErrUnitTooLarge) || errors.As(err, new(*BudgetError)); in.claim != retention.MayTakeAll && (dropped || tooLarge) {
		return errDropped
	}
	return err
}

var errDropped = fmt.Errorf("%w; it was dropped when it or the stream outgrew the room", ErrNoRoomBeside)

func (in *Incoming) write(chunk []byte, reserved int64) error {
	s := in.s
	in.filesMu.Lock()
	defer in.filesMu.Unlock()
	if in.discarded {
		s.removeFiles(reserved)
		return errDropped
	}
	s.watch.begin(writingSnapshot)
	err := in.appender.Write(chunk, false, 0, time.Time{})
	if size := int64(in.appender.To); err == nil && size-in.writtenBack >= writeBackStep>>s.opts.shrink {
		err = vfs.WriteBack(in.appender.Blob.Files.Data, in.writtenBack, size)
		in.writtenBack = size
	}
	s.watch.end(writingSnapshot)
	s.mu.Lock()
	s.space.used += in.appender.Show() - reserved
	s.mu.Unlock()
	if err != nil {
		return s.fail(fmt.Errorf("writing a snapshot: %w", err))
	}
	return nil
}

// finish makes the files durable. From then on the janitor leaves them alone.
func (in *Incoming) finish(info Snapshot) (*files.Blob, error) {
	s, b := in.s, in.appender.Blob
	s.mu.Lock()
	dropped := in.dropped
	in.claim = retention.MayTakeAll
	if s.mu.Unlock(); dropped {
		return nil, errDropped
	}
	s.watch.begin(writingSnapshot)
	err := in.appender.Seal()
	if err == nil {
		err = b.SyncFiles()
	}
	if err == nil {
		err = s.fs.SyncDir()
	}
	if s.watch.end(writingSnapshot); err != nil {
		return nil, s.fail(fmt.Errorf("writing a snapshot: %w", err))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.used += in.appender.Show()
	info.Offset, info.Size = in.at.Offset, int64(b.To)
	*b.Snapshot = info
	return b, nil
}

// keep needs Store.mu. It dates the snapshot by the store's clock.
func (in *Incoming) keep() {
	s, info := in.s, in.appender.Blob.Snapshot
	if now := s.now(); !info.Taken.IsZero() {
		// The age is right even if the wall clock has stepped since.
		if taken := now.Add(-time.Since(info.Taken)); taken.Sub(info.Taken).Abs() > clockJitter {
			info.Taken = taken
		}
	}
	in.kept = true
	in.leave()
}

// leave needs Store.mu.
func (in *Incoming) leave() {
	in.s.incoming = slices.DeleteFunc(in.s.incoming, func(other *Incoming) bool { return other == in })
}

// Replace makes the snapshot the start of a new history. The old one stays on
// disk until the budget needs the room. Info's Offset and Size are filled in.
func (in *Incoming) Replace(info Snapshot) error {
	s := in.s
	b, err := in.finish(info)
	if err != nil {
		return err
	}
	return s.beginHistory(func(*manifest.History) *manifest.History {
		return &manifest.History{
			ID: in.at.ID, Start: in.at.Offset, End: files.Mark{Offset: in.at.Offset, DB: info.DB},
			Snapshots: []*files.Blob{b}, SnapshotSize: b.Snapshot.Size,
		}
	}, in.keep)
}

// beginHistory retires the current history for the one that next makes. Next and
// begun run with mu held, and begun on the new history's clock.
func (s *Store) beginHistory(next func(old *manifest.History) *manifest.History, begun func()) error {
	s.tailMu.Lock()
	defer s.tailMu.Unlock()
	if err := s.mendAll(); err != nil {
		return err
	}
	s.mu.Lock()
	end := s.Current.End
	s.mu.Unlock()
	s.restart(end, ErrReplaced, func() {
		s.stopReaders(ErrReplaced, func(*Reader) bool { return true })
		old := s.Current
		s.retire(old)
		s.Current = next(old)
		s.tail.Reset(s.Current.End)
		s.clock = clock{} // a new history has no earlier times to stay after
		begun()
	})
	return s.fail(s.commit())
}

// retire needs mu.
func (s *Store) retire(hist *manifest.History) {
	if hist.Empty() {
		return
	}
	hist.Retired = s.now()
	if s.Previous = append(s.Previous, hist); len(s.Previous) <= maxPrevious {
		return
	}
	least := retention.Smallest(s.Previous)
	if lost := restorableOf(least); lost.exists() {
		lost.describe(s.logLater(zerolog.WarnLevel, "deleted the smallest replaced history, since there are too many")).Int("kept", maxPrevious)
	}
	s.doom(least.Blobs())
	s.Previous = slices.DeleteFunc(s.Previous, func(hist *manifest.History) bool { return hist == least })
}

// Add makes it a snapshot of the current history. It returns ErrNotHeld unless
// the history holds the snapshot's position.
func (in *Incoming) Add(info Snapshot) error {
	s := in.s
	b, err := in.finish(info)
	if err == nil && s.behind.on {
		err = s.Drain(context.Background()) // the files must reach its offset
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	if hist := s.Current; span(hist).Holds(in.at) {
		i := len(hist.Snapshots)
		for i > 0 && hist.Snapshots[i-1].Snapshot.Offset > in.at.Offset {
			i--
		}
		hist.Snapshots, hist.SnapshotSize = slices.Insert(slices.Clone(hist.Snapshots), i, b), b.Snapshot.Size
		s.ledger.Reshaped(s.Revision)
		in.keep()
	}
	s.mu.Unlock()
	if !in.kept {
		return fmt.Errorf("a snapshot at offset %d: %w", in.at.Offset, ErrNotHeld)
	}
	ring(s.wake)
	return s.checkpoint()
}

// Close deletes the snapshot unless it was kept.
func (in *Incoming) Close() {
	in.filesMu.Lock()
	defer in.filesMu.Unlock()
	if in.discarded {
		return
	}
	in.discarded = true
	if in.appender.Blob.Release(); !in.kept {
		in.s.unlink(in.appender.Blob)
	}
	in.s.mu.Lock()
	defer in.s.mu.Unlock()
	in.leave()
}

package backlog

import (
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/retention"
	"github.com/psyncd/psyncd/internal/vfs"
)

// Append adds bytes that end at a unit boundary, with db selected there, and
// publishes them, with any parts before them, to Readers. Flush must follow.
func (s *Store) Append(p []byte, db int) error { return s.append(p, true, db) }

// AppendPart adds the start or the middle of a unit that is too large to wait
// in memory. No Reader sees it until Append ends the unit.
func (s *Store) AppendPart(p []byte) error { return s.append(p, false, 0) }

func (s *Store) append(p []byte, whole bool, db int) error {
	if len(p) == 0 || len(p) > files.MaxWrite {
		return fmt.Errorf("cannot append %d bytes at once", len(p))
	}
	if s.behind.on {
		return s.appendBehind(p, whole, db)
	}
	s.mu.Lock()
	now := s.now()
	s.mu.Unlock()
	end, err := s.store(p, whole, db, now)
	if err != nil || !whole || s.opts.Fsync != FsyncAlways {
		return err
	}
	if err := s.syncStream(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure == nil {
		s.Current.End = end
	}
	return s.failure
}

var errNoHistory = errors.New("there is no snapshot to follow")

// store makes room for bytes that arrived then, and puts them into the files.
func (s *Store) store(p []byte, whole bool, db int, arrived time.Time) (files.Mark, error) {
	need := int64(len(p)) + 2*files.RecordSize
	if err := s.reserveStream(need, whole); err != nil {
		return files.Mark{}, err
	}
	end, err := s.write(p, whole, db, arrived, need)
	if err != nil {
		return end, s.fail(fmt.Errorf("writing the stream: %w", err))
	}
	return end, nil
}

func (s *Store) write(p []byte, whole bool, db int, arrived time.Time, reserved int64) (files.Mark, error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	now, from := time.Now(), s.head
	s.watch.begin(writingStream)
	err := s.rotateIfDue()
	if err == nil {
		err = s.active.Write(p, whole, db, arrived)
	}
	s.watch.end(writingStream)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.used -= reserved
	if s.active != nil && !s.active.Blob.Gone {
		s.space.used += s.active.Show()
	}
	if err == nil {
		err = s.failure // damage may have taken the segment away meanwhile
	}
	if err != nil {
		return files.Mark{}, err
	}
	s.head = s.active.To
	s.active.Blob.Trust.Add(from, s.head, now, vfs.Version{})
	if whole {
		s.whole = files.Mark{Offset: s.head, DB: db}
		if s.opts.Fsync != FsyncAlways {
			s.Current.End = s.whole
		}
	}
	return s.whole, nil
}

// Flush brings the index up to date, after which Written covers all that was
// appended. It is apart from Append so that replicas need not wait for it.
// With WriteBehind it does nothing.
func (s *Store) Flush() error {
	if s.behind.on {
		return nil
	}
	return s.flush()
}

func (s *Store) flush() error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.active != nil {
		s.watch.begin(writingStream)
		err := s.active.Flush()
		if s.watch.end(writingStream); err != nil {
			return s.fail(fmt.Errorf("writing the index: %w", err))
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.markWritten()
	return nil
}

// markWritten needs writeMu and mu, and an index that is up to date.
func (s *Store) markWritten() {
	if !s.syncFailed {
		s.written.Store(int64(s.Current.End.Offset))
	}
	s.behind.announce()
}

// rotateIfDue needs writeMu.
func (s *Store) rotateIfDue() error {
	if s.active != nil && int64(s.active.To-s.active.Blob.From) < s.space.segmentSize.Load() {
		return nil
	}
	return s.rotate()
}

// reserveStream is reserve for the writer, who can also give up the segment
// being written. That one may have grown under a larger budget.
func (s *Store) reserveStream(n int64, whole bool) error {
	c := retention.MayTakeAll
	if !whole && s.unitIsDoubtful() {
		c = retention.MayTakeHarmless
	}
	err := s.reserveAs(c, n)
	if !errors.Is(err, ErrUnitTooLarge) {
		return err
	}
	s.writeMu.Lock()
	var rotateErr error
	if s.active != nil && s.active.To > s.active.Blob.From && s.head == s.whole.Offset {
		rotateErr = s.rotate()
	}
	s.writeMu.Unlock()
	if rotateErr != nil {
		return s.fail(fmt.Errorf("writing the stream: %w", rotateErr))
	}
	return s.reserveAs(c, n)
}

// ExpectEnd says that the upstream holds all of the unfinished unit, and that it
// ends at that offset or before. Only the writer may call it.
func (s *Store) ExpectEnd(end Offset) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expected.from, s.expected.to = s.end().Offset, end
}

// unitIsDoubtful reports whether an unfinished unit has taken over half the budget,
// and may never end or never fit. It must then not cost what can be served or restored.
func (s *Store) unitIsDoubtful() bool {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	from, budget := s.whole.Offset, s.budget(0)
	if int64(s.head-from) <= budget/2 {
		return false
	}
	first := s.Current.SegmentAfter(from)
	if first == nil || s.expected.from != from || s.expected.to <= s.head {
		return true
	}
	// The segment in which it begins must stay, and so does a snapshot that this keeps usable.
	size := int64(s.expected.to - first.From)
	if newest := s.Current.Newest(); newest != nil && newest.Snapshot.Offset >= first.From {
		size += newest.DiskSize
	}
	return size > budget-budget/64-s.space.overhead
}

// rotate needs writeMu.
func (s *Store) rotate() error {
	if err := s.sealActive(); err != nil {
		return err
	}
	s.mu.Lock()
	b, id := s.newBlob(), s.Current.ID
	s.mu.Unlock()
	if id == "" {
		return errNoHistory
	}
	b.From, b.To = s.head, s.head
	if s.head == s.whole.Offset {
		b.Boundary = new(s.whole)
	}
	if err := s.create(b); err != nil {
		if vfs.Exhausted(err) && s.active != nil {
			return nil // a long segment is better than a broken link
		}
		return err
	}
	if s.active != nil {
		s.active.Blob.Release()
	}
	s.active, s.newFiles = files.NewAppender(b), true
	s.mu.Lock()
	s.Current.Segments = append(s.Current.Segments, b)
	s.ledger.Stale = true
	s.mu.Unlock()
	ring(s.wake)
	return s.trackUnsynced(b)
}

// create makes a blob's files and leaves them acquired.
func (s *Store) create(b *files.Blob) error {
	err := b.Acquire(s.fs.Create)
	if err != nil {
		s.unlink(b)
		// A file that cannot be made is neither damaged nor unreadable.
		if damage := (*Damage)(nil); errors.As(err, &damage) {
			return damage.Err
		}
		if unreadable := (*files.ReadError)(nil); errors.As(err, &unreadable) {
			return unreadable.Err
		}
	}
	return err
}

// trackUnsynced needs writeMu. Holding the files keeps the descriptor that
// would report a failed write-back.
func (s *Store) trackUnsynced(b *files.Blob) error {
	if err := b.Acquire(s.fs.Open); err != nil {
		return err
	}
	s.unsynced = append(s.unsynced, b)
	return nil
}

// sealActive needs writeMu.
func (s *Store) sealActive() error {
	if s.active == nil {
		return nil
	}
	s.watch.begin(writingStream)
	err := s.active.Seal()
	if s.watch.end(writingStream); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.markWritten()
	if !s.active.Blob.Gone {
		s.space.used += s.active.Show()
	}
	return nil
}

// releaseWriter needs writeMu. The next append starts a new segment.
func (s *Store) releaseWriter() {
	if s.active != nil {
		s.active.Blob.Release()
	}
	for _, b := range s.unsynced {
		b.Release()
	}
	s.active, s.unsynced = nil, nil
}

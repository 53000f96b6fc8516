package backlog

import (
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
)

// Append adds bytes that end at a unit boundary, with db selected there, and
// publishes them, with any parts before them, to Readers. Flush must follow.
func (s *Store) Append(p []byte, db int) error { return s.append(p, true, db) }

// AppendPart adds the start or the middle of a unit that is too large to wait
// in memory. No Reader sees it until Append ends the unit.
func (s *Store) AppendPart(p []byte) error { return s.append(p, false, 0) }

func (s *Store) append(p []byte, whole bool, db int) error {
	if len(p) == 0 || len(p) > maxWrite {
		return fmt.Errorf("cannot append %d bytes at once", len(p))
	}
	need := int64(len(p)) + 2*recordSize
	if err := s.reserveStream(need); err != nil {
		return err
	}
	end, err := s.write(p, whole, db, need)
	if err != nil {
		return s.fail(fmt.Errorf("writing the stream: %w", err))
	}
	if !whole || s.opts.Fsync != FsyncAlways {
		return nil
	}
	if err := s.Sync(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure == nil {
		s.Current.End = end
	}
	return s.failure
}

func (s *Store) write(p []byte, whole bool, db int, reserved int64) (mark, error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	now, from := time.Now(), s.head
	err := s.rotateIfDue()
	if err == nil {
		err = s.active.write(p, whole, db, now)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.used -= reserved
	if s.active != nil && !s.active.blob.gone {
		s.space.used += s.active.show()
	}
	if err == nil {
		err = s.failure // damage may have taken the segment away meanwhile
	}
	if err != nil {
		return mark{}, err
	}
	s.head = s.active.to
	s.active.blob.trust.add(from, s.head, now)
	if whole {
		s.whole = mark{s.head, db}
		if s.opts.Fsync != FsyncAlways {
			s.Current.End = s.whole
		}
	}
	return s.whole, nil
}

// Flush brings the index up to date, after which Written covers all that was
// appended. It is apart from Append so that replicas need not wait for it.
func (s *Store) Flush() error {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.active != nil {
		if err := s.active.flush(); err != nil {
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
}

// rotateIfDue needs writeMu.
func (s *Store) rotateIfDue() error {
	if s.active != nil && int64(s.active.to-s.active.blob.From) < s.space.segmentSize.Load() {
		return nil
	}
	return s.rotate()
}

// reserveStream is reserve for the writer, who can also give up the segment
// being written. That one may have grown under a larger budget.
func (s *Store) reserveStream(n int64) error {
	err := s.reserve(n)
	if !errors.Is(err, errUnitTooLarge) {
		return err
	}
	s.writeMu.Lock()
	var rotateErr error
	if s.active != nil && s.active.to > s.active.blob.From && s.head == s.whole.Offset {
		rotateErr = s.rotate()
	}
	s.writeMu.Unlock()
	if rotateErr != nil {
		return s.fail(fmt.Errorf("writing the stream: %w", rotateErr))
	}
	return s.reserve(n)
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
		return errors.New("there is no snapshot to follow")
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
		s.active.blob.release()
	}
	s.active, s.newFiles = newAppender(b), true
	s.mu.Lock()
	s.Current.Segments = append(s.Current.Segments, b)
	s.changed = true
	s.mu.Unlock()
	s.nudge()
	return s.trackUnsynced(b)
}

// create makes a blob's files and leaves them acquired.
func (s *Store) create(b *blob) error {
	err := b.acquire(s.fs.Create)
	if err != nil {
		s.unlink(b)
		var damage *Damage
		if errors.As(err, &damage) {
			return damage.Err // a file that cannot be made is not damaged
		}
	}
	return err
}

// trackUnsynced needs writeMu. Holding the files keeps the descriptor that
// would report a failed write-back.
func (s *Store) trackUnsynced(b *blob) error {
	if err := b.acquire(s.fs.Open); err != nil {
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
	if err := s.active.seal(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.markWritten()
	if !s.active.blob.gone {
		s.space.used += s.active.show()
	}
	return nil
}

// releaseWriter needs writeMu. The next append starts a new segment.
func (s *Store) releaseWriter() {
	if s.active != nil {
		s.active.blob.release()
	}
	for _, b := range s.unsynced {
		b.release()
	}
	s.active, s.unsynced = nil, nil
}

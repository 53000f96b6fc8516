package backlog

import (
	"errors"

	"github.com/psyncd/psyncd/backlog/internal/files"
)

// Prepare readies the store for a new link: it drops an unfinished unit and
// mends an earlier failure. While it returns an error, nothing can be appended.
// With WriteBehind it waits for the disk only after a failure.
func (s *Store) Prepare() error {
	clean := s.dropUnfinished()
	s.mu.Lock()
	failure := s.failure
	s.mu.Unlock()
	if failure == nil && clean {
		return nil
	}
	s.tailMu.Lock()
	defer s.tailMu.Unlock()
	if failure != nil {
		if err := s.regainRoom(); err != nil {
			return err
		}
	}
	if err := s.mendAll(); err != nil {
		return err
	}
	if failure != nil {
		s.opts.Log.Info().Int64("offset", int64(s.Written())).Msg("the store can be written again")
	}
	return nil
}

// DropUnfinished reports whether it has left nothing for mend to cut.
func (s *Store) dropUnfinished() (clean bool) {
	if !s.behind.on {
		s.writeMu.Lock()
		defer s.writeMu.Unlock()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.behind.on {
		return s.head == s.Current.End.Offset
	}
	if s.tail.DropUnfinished(); s.tail.CutFiles {
		ring(s.behind.hurry)
	}
	return true
}

// mendAll needs tailMu. It is mend, and then writes the whole units of the tail.
// Those outlive a failed write, so the replicas that have them keep their place.
func (s *Store) mendAll() error {
	if s.behind.on {
		s.dropUnfinished()
		// The tail may end a unit whose start mend would cut from the files.
		if err := s.writeTail(); errors.Is(err, ErrUnitTooLarge) {
			s.mu.Lock()
			s.tail.Reset(s.Current.End) // it would never fit
			s.mu.Unlock()
		}
	}
	if err := s.mend(); err != nil {
		return err
	}
	return s.writeTail()
}

// mend ends the files at the last boundary that can be trusted, and commits.
func (s *Store) mend() error {
	err := s.syncStream()
	s.mu.Lock()
	at, lost := s.Current.End, s.syncFailed
	if lost && s.synced.Offset < at.Offset {
		at = s.synced
	}
	s.mu.Unlock()
	if err != nil && !lost {
		return s.fail(err)
	}
	s.restart(at, ErrLostTail, nil)
	if err := s.commit(); err != nil {
		return s.fail(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failure = nil
	return nil
}

// restart cuts the current history at a durable boundary and has the next
// append begin a new segment there. The tail stays if it follows on. Readers past
// what is left stop with why. Within the same step it calls also, if set, which
// may replace the history.
func (s *Store) restart(at files.Mark, why error, also func()) {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.releaseWriter()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.doom(s.Current.Cut(at))
	for _, b := range s.Current.Segments {
		b.Records, b.Open = b.SyncedRecords, files.Block{}
	}
	if s.tail.CutFiles = false; s.tail.From() != at.Offset || s.tail.Size() == 0 {
		s.tail.Reset(at)
	}
	s.stopReaders(why, func(r *Reader) bool { return r.past(s.end().Offset) })
	if also != nil {
		also()
	}
	end := s.Current.End
	s.whole, s.head, s.synced, s.syncFailed, s.inherited = end, end.Offset, end, false, false
	s.ledger.End = min(s.ledger.End, end.Offset)
	s.written.Store(int64(end.Offset))
	s.TailSerial = s.NextSerial
	s.ledger.Reshaped(s.Revision)
	s.behind.announce()
}

package backlog

import (
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
)

// arrivalPatience is how long Arrival waits for the disk, with WriteBehind.
const arrivalPatience = 500 * time.Millisecond

// Arrival returns when the byte after offset arrived, or the first byte held if
// that one is gone. It is zero if there is no such byte or, with WriteBehind, if
// the disk does not tell soon.
func (s *Store) Arrival(offset Offset) time.Time {
	recorded := s.arrival(offset, s.behind.on)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.clock.wall(recorded)
}

// arrival gives the time as it was recorded.
func (s *Store) arrival(offset Offset, hurried bool) time.Time {
	s.mu.Lock()
	offset = max(offset, s.Current.Start)
	b := s.Current.SegmentAfter(offset)
	switch {
	case offset >= s.end().Offset:
	case s.behind.on && offset >= s.tail.From():
		defer s.mu.Unlock()
		return s.tail.Batches[s.tail.Find(offset)].Last
	case b == nil:
	case !b.Open.Empty() && offset >= b.Open.From:
		defer s.mu.Unlock()
		return b.Open.Time()
	case !hurried:
		v := b.View()
		s.mu.Unlock()
		return s.readArrival(v, offset)
	case s.lateArrivals.Load() == 0:
		v := b.View()
		s.mu.Unlock()
		return s.readArrivalSoon(v, offset)
	}
	s.mu.Unlock()
	return time.Time{}
}

// readArrivalSoon counts a lookup that it gives up on as late, until that returns.
// No other starts meanwhile, so a hung disk costs one wait and few threads.
func (s *Store) readArrivalSoon(v files.View, offset Offset) time.Time {
	found, late := make(chan time.Time), make(chan struct{})
	go func() {
		select {
		case found <- s.readArrival(v, offset):
		case <-late:
			s.lateArrivals.Add(-1)
		}
	}()
	select {
	case t := <-found:
		return t
	case <-time.After(arrivalPatience):
		s.lateArrivals.Add(1)
		close(late)
		return time.Time{}
	}
}

// readArrival leaves errors for Readers and the scrub to report.
func (s *Store) readArrival(v files.View, offset Offset) time.Time {
	if v.Blob.Acquire(s.fs.Open) != nil {
		return time.Time{}
	}
	defer v.Blob.Release()
	if n, err := v.Find(offset); err == nil {
		if found, err := v.Block(n); err == nil {
			return found.Time()
		}
	}
	return time.Time{}
}

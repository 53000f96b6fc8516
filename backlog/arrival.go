package backlog

import "time"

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
	b := s.Current.segmentAfter(offset)
	switch {
	case offset >= s.end().Offset:
	case s.behind.on && offset >= s.tail.from():
		defer s.mu.Unlock()
		return s.tail.batches[s.tail.find(offset)].last
	case b == nil:
	case !b.open.empty() && offset >= b.open.from:
		defer s.mu.Unlock()
		return b.open.time()
	case !hurried:
		v := b.view()
		s.mu.Unlock()
		return s.readArrival(v, offset)
	case s.lateArrivals.Load() == 0:
		v := b.view()
		s.mu.Unlock()
		return s.readArrivalSoon(v, offset)
	}
	s.mu.Unlock()
	return time.Time{}
}

// readArrivalSoon counts a lookup that it gives up on as late, until that returns.
// No other starts meanwhile, so a hung disk costs one wait and few threads.
func (s *Store) readArrivalSoon(v view, offset Offset) time.Time {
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
func (s *Store) readArrival(v view, offset Offset) time.Time {
	if v.blob.acquire(s.fs.Open) != nil {
		return time.Time{}
	}
	defer v.blob.release()
	if n, err := v.find(offset); err == nil {
		if found, err := v.block(n); err == nil {
			return found.time()
		}
	}
	return time.Time{}
}

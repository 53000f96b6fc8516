package backlog

import "time"

const (
	// clockJitter is how far the wall clock may fall behind before that counts as a step.
	clockJitter = 5 * time.Millisecond
	// keepLead is how long the store waits for a step back to be undone.
	keepLead = time.Hour
)

// clock gives the times that the store records. It follows the wall clock
// forwards. When that steps back it runs on, and after keepLead at half speed
// until they meet. So no write is ever dated before an earlier one, or before
// the wall clock's time. Store.mu guards it.
type clock struct {
	// last is the latest stamp, and at when it was given, on the monotonic clock.
	last, at time.Time
	// lead is how far it is ahead of the wall clock, and ledFor since how long.
	lead, ledFor time.Duration
}

// stamp returns the store's time, given the system's.
func (c *clock) stamp(now time.Time) time.Time {
	var elapsed time.Duration
	if !c.at.IsZero() {
		elapsed = max(now.Sub(c.at), 0)
	}
	c.at = now
	return c.advance(now.Round(0), elapsed)
}

func (c *clock) advance(wall time.Time, elapsed time.Duration) time.Time {
	if c.ledFor > keepLead {
		elapsed /= 2
	}
	own := c.last.Add(elapsed)
	if c.lead = own.Sub(wall); c.lead > clockJitter {
		c.last, c.ledFor = own, c.ledFor+elapsed
		return own
	}
	if c.lead, c.ledFor = 0, 0; wall.After(c.last) {
		c.last = wall
	}
	return c.last
}

// wall turns a recorded time into one that gives the right age against the wall clock.
func (c *clock) wall(recorded time.Time) time.Time {
	if recorded.IsZero() {
		return recorded
	}
	return recorded.Add(-c.lead)
}

// now needs mu.
func (s *Store) now() time.Time { return s.clock.stamp(time.Now()) }

// resumeClock keeps a clock that stepped back while psyncd was stopped from
// dating new writes before the stored ones.
func (s *Store) resumeClock() {
	last := s.arrival(s.Current.End.Offset-1, false)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range s.Current.Snapshots {
		if b.Snapshot.Taken.After(last) {
			last = b.Snapshot.Taken
		}
	}
	if s.clock = (clock{}); last.Year() < 9000 { // the manifest could not hold a later one for long
		s.clock.last = last
	}
	s.now()
}

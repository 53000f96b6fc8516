package fleet

import (
	"time"

	"github.com/psyncd/psyncd/internal/status"
)

const (
	// patientWait is how long a replica must stay just within the bound to be offered.
	patientWait = 30 * time.Second
	// strikesLastFor is how long a departure counts against a replica.
	strikesLastFor = 5 * time.Minute
)

// waits is how long a replica must stay well within the bound, by its strikes.
var waits = [...]time.Duration{0, 0, 2 * time.Second, 4 * time.Second, 8 * time.Second, 16 * time.Second, patientWait}

// steady keeps a replica from flapping. It leaves at once, and comes back only
// after a wait that grows with each departure. It has no clock and no lock.
type steady struct {
	offered bool
	strikes int
	leftAt  time.Time
	// within and wellWithin are since when it has been inside the bound, and inside two thirds of it.
	within, wellWithin time.Time
}

// step takes why the replica cannot be offered, if at all, and how far behind it
// is. It returns why it is not offered, or nothing.
func (s *steady) step(now time.Time, unfit string, behind, bound time.Duration) (reason string) {
	// The next look would come too late for one that is about to cross the bound.
	if unfit == "" && behind+judgeEvery > bound {
		unfit = status.OfferStale
	}
	if now.Sub(s.leftAt) > strikesLastFor {
		s.strikes = 0
	}
	if unfit != "" {
		if s.offered && unfit != status.OfferDrained {
			// One broken link says nothing about the next, but falling behind does.
			if s.strikes++; unfit == status.OfferStale {
				s.strikes = max(s.strikes, 2)
			}
			s.leftAt = now
		}
		s.offered, s.within, s.wellWithin = false, time.Time{}, time.Time{}
		return unfit
	}
	if s.within.IsZero() {
		s.within = now
	}
	if behind > bound*2/3 {
		s.wellWithin = time.Time{}
	} else if s.wellWithin.IsZero() {
		s.wellWithin = now
	}
	s.offered = s.offered || now.Sub(s.within) >= patientWait ||
		(!s.wellWithin.IsZero() && now.Sub(s.wellWithin) >= waits[min(s.strikes, len(waits)-1)])
	if !s.offered {
		return status.OfferSettling
	}
	return ""
}

package uplink

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

// ErrOffHistory marks a position that the origin's stream does not pass.
var ErrOffHistory = errors.New("that position is not on the surviving history")

// staleness knows for each offset when the origin was last known to hold nothing
// beyond it. Samples cover what this process has seen. Before them it goes by
// the arrival times in the store, as far as they can be believed.
type staleness struct {
	store Store
	// inherited is what earlier processes have noted.
	inherited []span
	started   time.Time

	mu      sync.Mutex
	samples samples
}

func newStaleness(store Store) *staleness {
	s := &staleness{store: store, inherited: inheritSpans(store), started: time.Now()}
	state := store.State()
	if at, known := s.recorded(state.End); known {
		s.add(sample{replstream.Position{ID: state.ID, Offset: state.End}, at})
	}
	return s
}

func (s *staleness) add(next sample) {
	history := s.store.State().History
	s.mu.Lock()
	defer s.mu.Unlock()
	s.samples.add(history, next)
}

func (s *staleness) latest(offset replstream.Offset) (sample, bool) {
	history := s.store.State().History
	s.mu.Lock()
	defer s.mu.Unlock()
	s.samples.follow(history)
	return latest(s.samples.onHistory, offset)
}

func (s *staleness) of(offset replstream.Offset) time.Duration {
	best, known := s.latest(offset)
	if !known {
		best.at, known = s.recorded(offset)
	}
	if !known {
		return status.Unknown
	}
	return min(time.Since(best.at), status.Unknown)
}

// recorded is when an earlier process knew an offset to be current.
func (s *staleness) recorded(offset replstream.Offset) (at time.Time, known bool) {
	at = currentAt(s.inherited, s.store, offset)
	// Counting from the start keeps the answer on the monotonic clock, and sound if the other has stepped back.
	age := s.started.Sub(at)
	return s.started.Add(-min(age, status.Unknown)), !at.IsZero() && age >= 0
}

// awaitSample returns a sample that is no older than the call, if one comes in time.
func (s *staleness) awaitSample(ctx context.Context, limit time.Duration) (sample, bool) {
	for asked := time.Now(); ; {
		if best, known := s.latest(math.MaxInt64); known && !best.at.Before(asked) {
			return best, true
		}
		if time.Since(asked) > limit || !wait.Pause(ctx, wait.PollEvery, nil) {
			return sample{}, false
		}
	}
}

// Staleness is the time since the origin was last known to hold nothing beyond
// an offset of the present history. It is an upper bound, or status.Unknown.
func (l *Link) Staleness(offset replstream.Offset) time.Duration { return l.staleness.of(offset) }

// StalenessAt is Staleness for a position that a peer names.
func (l *Link) StalenessAt(ctx context.Context, p replstream.Position) (time.Duration, error) {
	state := l.Store.State()
	if !state.Passes(p) {
		return 0, ErrOffHistory
	}
	// Another psyncd may have fed it more than we have, but not more than the origin has.
	if newest, _ := l.staleness.latest(math.MaxInt64); p.Offset > max(state.End, newest.Offset) && l.State().Up() {
		if next, ok := l.staleness.awaitSample(ctx, time.Second); ok && p.Offset > next.Offset {
			return 0, ErrOffHistory
		}
	}
	stale := l.staleness.of(p.Offset)
	// After a rewind meanwhile, that was the answer for another stream's offset.
	if !l.Store.State().Passes(p) {
		return 0, ErrOffHistory
	}
	return stale, nil
}

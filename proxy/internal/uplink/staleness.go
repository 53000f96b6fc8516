package uplink

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// lateNote has the last stretch of the stream that arrived late.
	lateNote = "late"
	// onTime is how long after the origin had it a byte may arrive without a note.
	onTime = 3 * time.Second
)

// ErrOffHistory marks a position that the origin's stream does not pass.
var ErrOffHistory = errors.New("that position is not on the surviving history")

// staleness knows for each offset when the origin was last known to hold nothing
// beyond it. Samples cover what this process has seen. Before them it goes by
// the arrival times in the store, corrected by the late stretch.
type staleness struct {
	store Store
	// inherited is where the store ended when this process started, and late its note then.
	inherited replstream.Position
	started   time.Time
	late      lateStretch

	mu      sync.Mutex
	samples samples
}

// lateStretch says that the offsets after From, up to To, were current at Since
// at the latest. To is 0 while the stretch goes on, and Since if nothing is known.
type lateStretch struct {
	From  replstream.Offset `json:"from"`
	To    replstream.Offset `json:"to,omitempty"`
	Since time.Time         `json:"since,omitzero"`
}

func newStaleness(store Store) *staleness {
	state := store.State()
	s := &staleness{store: store, inherited: replstream.Position{ID: state.ID, Offset: state.End}, started: time.Now()}
	if json.Unmarshal([]byte(store.Note(lateNote)), &s.late) == nil && s.late.To == 0 {
		s.late.To = state.End
	}
	if at, known := s.recorded(state, state.End); known {
		s.add(sample{s.inherited, at})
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
		best.at, known = s.recorded(s.store.State(), offset)
	}
	if !known {
		return status.Unknown
	}
	return min(time.Since(best.at), status.Unknown)
}

// recorded is when an earlier process knew an offset to be current.
func (s *staleness) recorded(state backlog.State, offset replstream.Offset) (at time.Time, known bool) {
	switch {
	case offset < state.Start || offset > s.inherited.Offset || !state.Passes(replstream.Position{ID: s.inherited.ID, Offset: offset}):
	case s.late.From < offset && offset <= s.late.To:
		at = s.late.Since
	case offset > state.Start:
		at = s.store.Arrival(offset - 1)
	case state.Snapshot != nil && state.Snapshot.Offset == offset:
		at = state.Snapshot.Taken
	}
	// Counting from the start keeps the answer on the monotonic clock, and sound if the other has stepped back.
	return s.started.Add(-onTime - min(max(s.started.Sub(at), 0), status.Unknown)), !at.IsZero()
}

// noteLateness keeps the note up to date until ctx ends. A healthy link writes none.
func (s *staleness) noteLateness(ctx context.Context) {
	var open *lateStretch
	for end := s.inherited; wait.Pause(ctx, time.Second, nil); {
		state := s.store.State()
		now := replstream.Position{ID: state.ID, Offset: state.End}
		best, known := s.latest(state.End)
		switch late := !known || time.Since(best.at) > onTime; {
		case late && open == nil && now != end:
			open = &lateStretch{From: -1}
			if known {
				open.From, open.Since = best.Offset, best.at
			}
			s.writeNote(*open)
		case !late && open != nil:
			open.To = max(best.Offset-1, 1)
			s.writeNote(*open)
			open = nil
		}
		end = now
	}
}

func (s *staleness) writeNote(stretch lateStretch) {
	if note, err := json.Marshal(stretch); err == nil {
		_ = s.store.SetNote(lateNote, string(note)) // the store logs its failures and writes the note later
	}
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
	return l.staleness.of(p.Offset), nil
}

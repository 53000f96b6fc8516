package snapshots

import (
	"cmp"
	"errors"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/replstream"
)

// longestPreferredRest is how long a replica that the stored snapshot could serve waits for the origin's rest.
const longestPreferredRest = 10 * time.Second

// adoptionTime is how long --restore-window leaves the origin alone for a first snapshot from elsewhere.
const adoptionTime = 15 * time.Minute

// due answers the tickets that need no refresh or will get none, and merges the rest.
func (f *Refresher) due(now time.Time, state backlog.State) (merged Demand, served []*Ticket, ok bool) {
	if state.DamagedFiles > f.damageSeen && state.Snapshot == nil {
		f.Gate.used(false)
	}
	f.damageSeen = state.DamagedFiles
	f.retryAfterImport()
	gate := f.Gate.standing(now, f.Link.State().Up())
	blocked := cmp.Or(f.blocked(state), gate.backingOff)

	resting := now.Before(f.retryAt) && f.Gate.rest(LongReplay) > 0
	longRest := resting && f.Gate.rest(LongReplay) > longestPreferredRest

	f.mu.Lock()
	defer f.mu.Unlock()
	f.answer(func(t *Ticket) (bool, error) {
		d := &t.demand
		if d.ID != state.ID {
			if d.Refusable {
				return true, errNewMaster
			}
			d.ID, d.AtLeast = state.ID, min(d.AtLeast, state.End)
		}
		switch {
		case !d.fresh() && state.Snapshot != nil && state.Snapshot.Offset >= d.AtLeast && d.readable(state.Snapshot):
			return true, nil
		case d.Motive == LongReplay && gate.sinceLast < preferAtMostEvery:
			return true, errRanRecently
		case d.Motive == LongReplay && longRest:
			return true, errResting
		}
		return blocked != nil && (d.Refusable || d.Motive == LongReplay), blocked
	})
	for _, t := range f.tickets {
		if d := t.demand; d.Motive == Operator || (!d.Older && blocked == nil && !resting && (d.Motive != NoSnapshot || !gate.wasteful)) {
			merged = Demand{
				Motive: max(merged.Motive, d.Motive), AtLeast: max(merged.AtLeast, d.AtLeast), ID: state.ID,
				OriginOnly: merged.OriginOnly || d.OriginOnly,
			}
			served = append(served, t)
		}
	}
	if len(served) == 0 && blocked == nil && !resting && !gate.wasteful {
		merged, served = f.dueOlder(now, state)
	}
	if ok = len(served) > 0; !ok && blocked == nil && !resting {
		merged, ok = f.unasked(now, state, gate)
	}
	return merged, served, ok
}

// blocked returns why a refresh would be in vain.
func (f *Refresher) blocked(state backlog.State) error {
	switch {
	case state.ID == "":
		return errors.New("there is no history yet")
	case state.Failure != nil:
		return state.Failure
	case state.Trouble != nil:
		return state.Trouble
	case !f.Link.State().Up() && !f.sparesOrigin():
		return uplink.ErrDown
	}
	return nil
}

// unasked returns a refresh that nobody waits for yet.
func (f *Refresher) unasked(now time.Time, state backlog.State, gate standing) (Demand, bool) {
	snapshot, window := state.Snapshot, f.cfg.RestoreWindow
	moved := snapshot == nil || snapshot.Offset < state.End
	// A snapshot from the future shows that the clock has stepped back, so its age is unknown.
	aged := snapshot == nil || now.Sub(snapshot.Taken) >= window || snapshot.Taken.After(now.Add(time.Second))
	// After a join the replicas have yet to move behind us.
	awaitsReplicas := snapshot == nil && f.sparesOrigin() && now.Sub(f.started) < min(window, adoptionTime)
	if window > 0 && moved && aged && gate.sinceLast >= window && !awaitsReplicas {
		return Demand{Motive: RestoreWindow, AtLeast: state.End, ID: state.ID}, true
	}
	if !f.sparesOrigin() || gate.failingAhead || (snapshot == nil && gate.wasteful) {
		return Demand{}, false
	}
	replay := f.cfg.MaxReplay(state) / 2
	if f.sources[0].Name == poolName {
		replay /= 2 // these cost little, and their rest bounds how often they come
	}
	due := replstream.Offset(min(replay, streamBeforeRefresh(state)))
	return Demand{Motive: AheadOfNeed, AtLeast: max(state.End-due/2, state.Start), ID: state.ID}, snapshot == nil || state.End-snapshot.Offset > due
}

// streamBeforeRefresh is early enough that the stream still fits beside the old snapshot and the new.
func streamBeforeRefresh(state backlog.State) int64 {
	return max((state.Budget-2*state.SnapshotSize)/4, state.Budget/16)
}

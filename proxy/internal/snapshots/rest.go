package snapshots

import (
	"time"

	"github.com/psyncd/psyncd/backlog"
)

const longestRest = 10 * time.Minute

// rest spaces out the replicas' forks ahead of need. It doubles with each
// snapshot that nobody has used, so that heavy writes alone keep no replica forking.
type rest struct {
	since       time.Time
	least, span time.Duration
	// joined is the count of full syncs that had been served by then.
	joined int64
}

func (r *rest) begin(now time.Time, took time.Duration, motive Motive, joined int64) {
	unused := motive == AheadOfNeed && joined == r.joined
	r.since, r.joined, r.least = now, joined, max(restTimes*took, leastRest)
	if r.span = max(min(2*r.span, longestRest), r.least); !unused {
		r.span = r.least
	}
}

func (r *rest) over(now time.Time, state backlog.State, joined int64) bool {
	rested, snapshot := now.Sub(r.since), state.Snapshot
	switch {
	case snapshot != nil && int64(state.End-snapshot.Offset) > 2*streamBeforeRefresh(state):
		return true // the budget would soon cost the last usable snapshot
	case snapshot == nil || joined != r.joined:
		return rested >= r.least
	}
	return rested >= r.span
}

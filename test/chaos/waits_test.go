package chaos

import (
	"fmt"
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/status"
)

// longestWait is far more than any timeout of the fleet, so that a slow machine is no cause of failure.
const longestWait = 30 * time.Second

// waitWatch finds replicas that a psyncd keeps waiting while no fault lasts and it does nothing for them.
type waitWatch struct {
	r     *run
	limit time.Duration
	// idleSince is when each psyncd was first seen so.
	idleSince map[*tier]time.Time
}

// watchWaits allows for backoffs and for the origin's rest after a fork. Those grow
// with the length of the trouble, which may have begun in the round before.
func (r *run) watchWaits() *waitWatch {
	return &waitWatch{r: r, limit: min(longestWait+3*time.Since(r.round.troubleSince), 2*longestWait), idleSince: map[*tier]time.Time{}}
}

func (w *waitWatch) sample() {
	for _, p := range w.r.tiers() {
		s, err := p.TryStatus()
		i := slices.IndexFunc(s.Replicas, func(replica status.Replica) bool { return replica.State == status.ReplicaWaiting })
		switch since, idle := w.idleSince[p]; {
		case err != nil || i < 0 || hasCauseToWait(s):
			delete(w.idleSince, p)
		case !idle:
			w.idleSince[p] = time.Now()
		case time.Since(since) > w.limit:
			w.r.require(noNeedlessWait, fmt.Errorf("%s has kept the one on port %d waiting for %v, with its link up and no snapshot on its way",
				p.name, s.Replicas[i].Port, time.Since(since).Round(time.Second)))
		}
	}
}

func hasCauseToWait(s status.Status) bool {
	return s.Upstream.State != status.LinkUp ||
		slices.ContainsFunc(s.Incoming, func(t status.Transfer) bool { return t.Done > 0 }) ||
		slices.ContainsFunc(s.Replicas, func(replica status.Replica) bool { return replica.State == status.ReplicaSnapshot })
}

package fleet

import (
	"sort"
	"time"

	"github.com/psyncd/psyncd/internal/status"
)

// defaultBound is how far behind all that psyncd can get a replica may be, without --max-stale.
const defaultBound = 5 * time.Second

// horizon remembers how new the newest data was that psyncd could get. It stands
// still during an outage, and when it leaps at the end, replicas have the whole
// bound to follow. It has no clock and no lock.
type horizon []mark

// mark says that at a time, the best to be had was the origin's data as of reach.
type mark struct{ at, reach time.Time }

func (h *horizon) add(next mark) {
	marks := *h
	for len(marks) > 0 && next.at.Sub(marks[0].at) > 2*defaultBound {
		marks = marks[1:]
	}
	// What has gone out of reach no longer counts against anyone.
	for i := len(marks) - 1; i >= 0 && marks[i].reach.After(next.reach); i-- {
		marks[i].reach = next.reach
	}
	*h = append(marks, next)
}

// behind is for how long psyncd could have had newer data than the origin's as of currentAt.
func (h horizon) behind(currentAt time.Time) time.Duration {
	if len(h) == 0 {
		return status.Unknown
	}
	last := h[len(h)-1]
	n := sort.Search(len(h), func(i int) bool { return h[i].reach.After(currentAt) })
	if n == 0 {
		return min(max(last.at.Sub(h[0].at), last.reach.Sub(currentAt)), status.Unknown)
	}
	return last.at.Sub(h[n-1].at)
}

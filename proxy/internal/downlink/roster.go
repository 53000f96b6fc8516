package downlink

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

// Roster is the set of replicas. The zero Roster is empty. Its lock is never
// held together with a replica's.
type Roster struct {
	// keptOut holds a Standing by address.
	keptOut sync.Map

	// outdated says that a replica has been too old for the snapshot's format.
	outdated atomic.Bool

	mu   sync.Mutex
	byID map[uint64]*replica
}

func (ro *Roster) add(r *replica) {
	ro.mu.Lock()
	defer ro.mu.Unlock()
	if ro.byID == nil {
		ro.byID = map[uint64]*replica{}
	}
	ro.byID[r.ID] = r
}

func (ro *Roster) remove(r *replica) {
	ro.mu.Lock()
	defer ro.mu.Unlock()
	delete(ro.byID, r.ID)
}

func (ro *Roster) all() []*replica {
	ro.mu.Lock()
	defer ro.mu.Unlock()
	return slices.AppendSeq(make([]*replica, 0, len(ro.byID)), maps.Values(ro.byID))
}

// Replicas describes the replicas, oldest first, for a stream that ends at end.
func (d *Downlink) Replicas(end replstream.Offset) []status.Replica {
	all := d.Roster.all()
	slices.SortFunc(all, func(a, b *replica) int { return cmp.Compare(a.ID, b.ID) })
	list := make([]status.Replica, 0, len(all))
	// Replicas mostly share a few offsets.
	staleness := map[int64]float64{-1: status.Unknown.Seconds()}
	for _, r := range all {
		st := r.status(end)
		if _, known := staleness[st.Applied]; !known {
			staleness[st.Applied] = d.Link.Staleness(replstream.Offset(st.Applied)).Seconds()
		}
		st.Staleness = staleness[st.Applied]
		list = append(list, st)
	}
	return list
}

// ChainChanged has every psyncd among the replicas reconnect.
func (ro *Roster) ChainChanged() {
	for _, r := range ro.all() {
		if r.Offer.Psyncd && !r.backup {
			r.chainChanged()
		}
	}
}

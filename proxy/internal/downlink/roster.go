package downlink

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

// Roster is the set of replicas. The zero Roster is empty. Its lock is never
// held together with a replica's.
type Roster struct {
	mu   sync.Mutex
	byID map[uint64]*replica
}

func (ro *Roster) add(r *replica) (remove func()) {
	ro.mu.Lock()
	defer ro.mu.Unlock()
	if ro.byID == nil {
		ro.byID = map[uint64]*replica{}
	}
	ro.byID[r.ID] = r
	return func() {
		ro.mu.Lock()
		defer ro.mu.Unlock()
		delete(ro.byID, r.ID)
	}
}

func (ro *Roster) all() []*replica {
	ro.mu.Lock()
	defer ro.mu.Unlock()
	return slices.Collect(maps.Values(ro.byID))
}

// Status describes the replicas, oldest first, for a stream that ends at end.
func (ro *Roster) Status(end replstream.Offset) []status.Replica {
	list := []status.Replica{}
	for _, r := range ro.all() {
		list = append(list, r.status(end))
	}
	slices.SortFunc(list, func(a, b status.Replica) int { return cmp.Compare(a.ID, b.ID) })
	return list
}

// Acknowledged is the offset that n replicas have acknowledged on the present
// history, or 0. A replica whose old connection lingers counts once.
func (ro *Roster) Acknowledged(n int) replstream.Offset {
	byName := map[string]replstream.Offset{}
	for _, r := range ro.all() {
		r.mu.Lock()
		if r.reader != nil && !r.backup && r.ctx.Err() == nil {
			byName[r.name()] = max(byName[r.name()], min(r.acked, r.reader.Limit()))
		}
		r.mu.Unlock()
	}
	if len(byName) < n {
		return 0
	}
	return slices.Sorted(maps.Values(byName))[len(byName)-n]
}

// OldestVersion is the oldest among version and those that Valkey replicas have announced.
func (ro *Roster) OldestVersion(version string) string {
	for _, r := range ro.all() {
		version = replstream.OlderVersion(version, r.Offer.Version)
	}
	return version
}

// ChainChanged has every psyncd among the replicas reconnect.
func (ro *Roster) ChainChanged() {
	for _, r := range ro.all() {
		if r.Offer.Psyncd && !r.backup {
			r.chainChanged()
		}
	}
}

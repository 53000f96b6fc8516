package retention

import (
	"cmp"
	"slices"

	"github.com/psyncd/psyncd/backlog/internal/manifest"
)

// Claim says how much a write may cost.
type Claim int

const (
	// MayTakeAll is for the stream, and for a snapshot that somebody cannot do without.
	MayTakeAll Claim = iota
	// MayTakeExpendable spares the replicas, the snapshot in service and new abandoned writes.
	MayTakeExpendable
	// MayTakeHarmless also spares the replaced histories and the restore window.
	MayTakeHarmless
)

// Shortage describes a write that has no room.
type Shortage struct {
	Claim Claim
	// Optional is the claim of an unfinished snapshot that may be dropped, or MayTakeAll without one.
	Optional Claim
	// VolumeOnly says that the budget would allow the write, and others have filled the volume.
	VolumeOnly bool
}

// ForWrite returns what must go to make room for a write, or nothing if it may cost no more.
func (h Holdings) ForWrite(s Shortage) Victim {
	// A snapshot that is only preferable goes before anything that it may not cost.
	if s.Optional != MayTakeAll {
		return first(h.choose(max(s.Claim, s.Optional)), Victim{Incoming: true})
	}
	v := h.choose(s.Claim)
	if v.Aside != nil && v.Aside.Abandoned() && !h.staleAbandoned(*v.Aside) && s.VolumeOnly {
		return Victim{} // the volume may have room again soon, and the stream can use what is left free
	}
	return v
}

// ForHeadroom returns what may go while no write waits. Enough says that there is
// headroom already, and receiving that a snapshot is on its way.
func (h Holdings) ForHeadroom(enough, receiving bool) Victim {
	switch {
	case enough:
		return h.useless()
	case receiving:
		return h.harmless() // mere headroom beside something unfinished is worth no more
	}
	return h.expendable()
}

// Smallest returns the replaced history to give up when there are too many. Going by
// age would let an origin that keeps restarting empty push out the last one with data.
func Smallest(previous []*manifest.History) *manifest.History {
	size := func(hist *manifest.History) int64 { return hist.SnapshotSize + int64(hist.End.Offset-hist.Start) }
	return slices.MinFunc(previous, func(a, b *manifest.History) int { return cmp.Compare(size(a), size(b)) })
}

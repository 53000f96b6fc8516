package policy

import (
	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

// PeerUse is what the link could get from the other psyncd of a pair. It is the log's word for it.
type PeerUse string

// The uses.
const (
	// NoUse leaves the link to the origin.
	NoUse PeerUse = ""
	// Relay streams from the peer while our own path is down.
	Relay PeerUse = "our own path to the origin is down"
	// FillGap fetches what the origin's backlog may no longer hold.
	FillGap PeerUse = "it has stream that the origin may no longer hold"
	// TakeSnapshot has the peer's stored snapshot spare the origin a fork.
	TakeSnapshot PeerUse = "its snapshot spares the origin a fork"
	// StartOver costs every replica a full sync, which the origin might yet spare them. So it is for a long outage only.
	StartOver PeerUse = "our own path to the origin stays down, and the peer no longer has our position"
)

// SafeToResume reports whether the origin will answer +CONTINUE, even if its
// backlog moves on a little before the PSYNC gets there.
func SafeToResume(ours backlog.History, origin replstream.Info) bool {
	plan := Resume(ours, origin)
	return plan.Partial && plan.From.Offset-origin.BacklogFrom >= (origin.Offset-origin.BacklogFrom)/4
}

// PeerBesideOrigin judges a peer while the origin answers and tells its
// position. The origin's id then vouches for the peer's history.
func PeerBesideOrigin(ours backlog.History, origin, peer replstream.Info) PeerUse {
	bridges := peer.LinkUp || peer.Offset >= origin.BacklogFrom
	switch plan := Resume(ours, peer); {
	case SafeToResume(ours, origin), peer.ID != origin.ID, !bridges:
	case plan.Partial && peer.Offset > plan.From.Offset:
		return FillGap
	case !plan.Partial && !plan.Behind && !Resume(ours, origin).Partial && peer.HasSnapshot:
		return TakeSnapshot
	}
	return NoUse
}

// PeerAlone judges a peer without the origin's word. It may lead us on, but never
// back or sideways: its branch may be one that has been abandoned. NewMaster
// says that we were told of a master that we have yet to reach, so our own id may be that branch's.
func PeerAlone(ours backlog.History, peer replstream.Info, newMaster bool) PeerUse {
	live := peer.Path == replstream.PathLive
	if ours.ID == "" {
		if live && peer.HasSnapshot {
			return TakeSnapshot
		}
		return NoUse
	}
	plan, same := Resume(ours, peer), peer.ID == ours.ID
	_, known := ours.Limit(peer.ID)
	switch {
	case same && newMaster, known && !same:
	case plan.From != (replstream.Position{ID: ours.ID, Offset: ours.End}) || !plan.Related:
	case live && (plan.Partial || plan.Behind):
		return Relay
	case live && same && ours.End < peer.BacklogFrom && peer.HasSnapshot:
		return StartOver
	case same && plan.Partial && peer.Offset > ours.End:
		// Only one of two can be ahead, so this makes no circle.
		return FillGap
	}
	return NoUse
}

// Package policy holds the proxy's decisions as pure functions of a small state.
package policy

import (
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

// Action is what to do for a replica now.
type Action int

// The actions.
const (
	// Wait sends newlines and asks again.
	Wait Action = iota
	// Continue resumes the replica where it stands.
	Continue
	// Full sends the stored snapshot and the stream after it.
	Full
	// Prefer asks for a refresh, and then again with Refreshed set.
	Prefer
	// Need waits for a refresh, because nothing else can serve.
	Need
	// Later sends -NOMASTERLINK, after which the replica keeps its data and retries.
	Later
	// Current gets it a snapshot that is no older than its request, or an error.
	Current
)

// Why a replica gets its answer.
const (
	InBacklog  = "in_backlog"
	NoPosition = "no_position"
	UnknownID  = "unknown_id"
	TooOld     = "too_old"
	PastFork   = "past_fork"
	Ahead      = "ahead"
	NoHistory  = "no_history"
	// ClusterCommand says that a command follows its position that only Cluster nodes run.
	ClusterCommand = "cluster_command"
	OriginGone     = "origin_gone"
	TooStale       = "too_stale"
)

// Ask is a replica's PSYNC or SYNC.
type Ask struct {
	// From is zero if it names no position.
	From   replstream.Position
	PSYNC2 bool
	// StoredOnly says that a peer asks, for whom no snapshot is to be taken.
	StoredOnly bool
	// WantsPresent says that it takes a snapshot for the present.
	WantsPresent bool
	// Waited is the time since it asked. Refreshed says that it has had its one
	// chance of a newer snapshot.
	Waited    time.Duration
	Refreshed bool
}

// Holding is what we have to answer with.
type Holding struct {
	backlog.History
	// Snapshot is nil without a usable one.
	Snapshot  *backlog.Snapshot
	MaxReplay int64
	LinkUp    bool
	// LinkFor is how long the link has been up, or down.
	LinkFor time.Duration
	// Patience is how long a replica that is ahead waits for the stream.
	Patience time.Duration
	// Cut says that no live path leads to the origin, and Stale that we are past
	// --max-stale. Neither is set during a deliberate hold.
	Cut, Stale bool
	Staleness  time.Duration
	// KeepOut is the lag below which a replica is kept out while the stream still
	// comes, but too late. Beyond it, the replica might lose its place.
	KeepOut int64
}

// failoverGrace is how long after losing the link an unknown id may be a new
// master's that we are about to learn. A full sync would take that replica back in time.
const failoverGrace = 3 * time.Second

// ShortBreak is how long a replica is kept waiting before it is told to dial
// again, and perhaps reach another psyncd.
const ShortBreak = 3 * time.Second

// notNow keeps a replica's link down. An error would cost an older replica its position.
func notNow(ask Ask, h Holding) Action {
	if ask.PSYNC2 && (ask.Waited >= ShortBreak || (!h.LinkUp && h.LinkFor >= ShortBreak)) {
		return Later
	}
	return Wait
}

// Answer decides what a replica gets, and why.
func Answer(ask Ask, h Holding) (Action, string) {
	reason := standing(ask.From, h.History)
	switch {
	case reason == NoHistory && ask.PSYNC2 && ask.Waited >= ShortBreak:
		return Later, reason
	case reason == NoHistory:
		return Wait, reason
	case reason == InBacklog && h.Cut && ask.From.Offset == h.End:
		return notNow(ask, h), OriginGone
	case reason == InBacklog && h.Stale && !h.Cut && int64(h.End-ask.From.Offset) <= h.KeepOut:
		return notNow(ask, h), TooStale
	case reason == InBacklog:
		return Continue, reason
	case reason == Ahead && h.LinkUp && !h.Cut && (min(ask.Waited, h.LinkFor) < h.Patience || h.Staleness > ask.Waited):
		// The origin may yet have those bytes, until we have all that it had when the replica asked.
		return Wait, reason
	case reason == Ahead && (!h.LinkUp || h.Cut):
		// Its data is newer than ours. An error would cost an older replica its position.
		if ask.PSYNC2 && ask.Waited >= h.Patience {
			return Later, reason
		}
		return Wait, reason
	case reason == UnknownID && !h.LinkUp && max(ask.Waited, h.LinkFor) < failoverGrace:
		return Wait, reason
	case ask.StoredOnly && h.Snapshot == nil:
		return Later, reason
	case ask.StoredOnly:
		return Full, reason
	case ask.WantsPresent:
		return Current, reason
	case h.Snapshot == nil && h.Cut && ask.Refreshed && ask.PSYNC2 && ask.Waited >= ShortBreak:
		return Later, OriginGone
	case h.Snapshot == nil:
		return Need, reason
	case int64(h.End-h.Snapshot.Offset) > h.MaxReplay && !ask.Refreshed:
		return Prefer, reason
	}
	return Full, reason
}

func standing(from replstream.Position, h backlog.History) string {
	last, known := h.Limit(from.ID)
	switch {
	case h.ID == "":
		return NoHistory
	case from.ID == "":
		return NoPosition
	case !known:
		return UnknownID
	case from.Offset > last:
		return PastFork
	case from.Offset < h.Start:
		return TooOld
	case from.Offset > h.End:
		return Ahead
	}
	return InBacklog
}

package policy

import (
	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

// Why the upstream gives us a full sync.
const (
	EmptyStore   = "empty_store"
	NoPSYNC      = "no_psync"
	Unrelated    = "unrelated_history"
	Overrun      = "upstream_backlog_overrun"
	ForkNotHeld  = "fork_point_not_held"
	ForkUnknown  = "fork_point_unknown"
	StillBehind  = "upstream_behind"
	CannotRewind = "cannot_rewind"
	UnitTooLarge = "command_too_large"
)

// Plan is how to ask an upstream for the stream.
type Plan struct {
	// From is what PSYNC names. If it lies before our end, +CONTINUE means a rewind.
	From replstream.Position
	// Fork is the last offset at which the upstream's stream equals ours. It
	// counts only if the upstream answers under the id that its INFO gave.
	Fork replstream.Offset
	// Related says that the upstream is known to share an id with us.
	Related bool
	// Behind says that it is a replica that has yet to reach From. PSYNC would
	// make it fork, where a little waiting will do.
	Behind bool
	// Partial says that, going by its INFO, the answer will be +CONTINUE.
	Partial bool
	// IfFull is the reason, should the answer be a full sync.
	IfFull string
}

// Resume plans the PSYNC. Info is zero if the upstream does not give it.
func Resume(h backlog.History, info replstream.Info) Plan {
	if h.ID == "" {
		return Plan{IfFull: EmptyStore}
	}
	plan := Plan{From: replstream.Position{ID: h.ID, Offset: h.End}, Fork: h.End, IfFull: ForkUnknown}
	if info.ID == "" {
		return plan
	}
	common, related := lastCommon(h, info)
	switch plan.Related = related; {
	case !related:
		plan.IfFull = Unrelated
	case common.Offset < h.Start:
		plan.IfFull = ForkNotHeld
	default:
		plan.From = replstream.Position{ID: common.ID, Offset: min(common.Offset, h.End)}
		plan.Fork, plan.IfFull = common.Offset, Overrun
		plan.Partial = info.HasBacklog && info.BacklogFrom <= plan.From.Offset && plan.From.Offset <= info.Offset
		if info.Offset < plan.From.Offset {
			plan.Behind, plan.IfFull = info.Replica, StillBehind
		}
	}
	return plan
}

// lastCommon finds the furthest position that both sides vouch for.
func lastCommon(h backlog.History, info replstream.Info) (common replstream.Position, found bool) {
	if last, known := h.Limit(info.ID); known {
		common, found = replstream.Position{ID: info.ID, Offset: last}, true
	}
	for _, theirs := range info.Earlier {
		if last, known := h.Limit(theirs.ID); known && (!found || min(last, theirs.Offset) > common.Offset) {
			common, found = replstream.Position{ID: theirs.ID, Offset: min(last, theirs.Offset)}, true
		}
	}
	return common, found
}

// FullReason names the cause of a full sync that the upstream has begun, and
// says whether it continues our history.
func FullReason(h backlog.History, plan Plan, answer replstream.Answer) (reason string, related bool) {
	_, known := h.Limit(answer.ID)
	switch {
	case h.ID == "":
		return EmptyStore, false
	case answer.Legacy:
		return NoPSYNC, false
	case known && !plan.Related && answer.Offset >= h.End:
		return Overrun, true
	}
	return plan.IfFull, known || plan.Related
}

// streamWorth caps how much the stream counts towards the size of our dataset:
// it shows that there is data, but may be a few keys written again and again.
const streamWorth = 1 << 20

// Suspect reports whether a snapshot from outside our history looks like an origin that has
// lost its data: empty, or under a tenth of ours.
func Suspect(ours backlog.State, size int64, empty bool) bool {
	if ours.ID == "" {
		return false
	}
	stream := int64(streamWorth)
	if ours.Snapshot != nil {
		stream = min(stream, int64(ours.End-ours.Snapshot.Offset))
		if ours.Snapshot.Empty && stream == 0 {
			return false
		}
	}
	return empty || size < (ours.SnapshotSize+stream)/10
}

// SuspectRewind is Suspect for a rewind to fork, which is what an origin that has
// restarted from an early dump asks for. Memory is the origin's, or 0.
func SuspectRewind(ours backlog.State, fork replstream.Offset, memory int64) bool {
	if s := ours.Snapshot; s != nil && s.Offset <= fork {
		return Suspect(ours, s.Size+int64(fork-s.Offset), false)
	}
	return memory > 0 && Suspect(ours, memory, false)
}

package chaos

import (
	"maps"
	"slices"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// surelyKept is the stream that the disk budget always has room for, beside
// snapshots, abandoned writes and headroom.
const surelyKept = 2 << 20

// facts are what the run did in a round, as far as it can excuse a full sync.
// None is taken from the reasons that psyncd gives.
type facts struct {
	first bool
	start rig.Position
	// written counts the stream of earlier masters; the present one's counts from base.
	written, base int64

	disturbed, restarted map[*node]bool
	// breaks counts the connections between the master and the top psyncd that may have been ended.
	breaks  int
	changes int
	// resyncs has a cause for each time that psyncd could not have resumed.
	resyncs []string
	// rewoundTo is the lowest fork point, if changes is not 0.
	rewoundTo int64
	refreshes []order
	// mayLoad says that a node below the top psyncd may have lost its position.
	mayLoad, moved bool
	badDisks       map[*tier]bool
	twin           *twin
}

// order is a PSYNCD REFRESH.
type order struct {
	tier   *tier
	source string
}

// ledger carries over the rounds what decides whether a full sync was needed.
type ledger struct {
	// at is where all nodes last agreed.
	at rig.Position
	// floor is an offset by which psyncd's backlog had begun.
	floor int64
	// snapshot is the offset of the latest that psyncd was seen to hold, and
	// snapshotLost says that it has since lost that one with good cause.
	snapshot     int64
	snapshotLost bool

	lineage lineage

	syncFull           map[*server]int64
	byCause, decisions map[string]int
}

func (l *ledger) begin() facts {
	return facts{start: l.at, base: l.at.Offset, disturbed: map[*node]bool{}, restarted: map[*node]bool{}, badDisks: map[*tier]bool{}}
}

// masterChanged works out from the new master's INFO whether psyncd can resume from it.
func (l *ledger) masterChanged(f *facts, before change, info rig.Info, what string) {
	fork := info.Int("second_repl_offset") - 1
	if fork >= 0 {
		l.lineage[info["master_replid"]] = rig.Position{ID: info["master_replid2"], Offset: fork}
	}
	f.written += before.master.Offset - f.base
	f.base = info.Int("master_repl_offset")
	if f.changes++; f.changes == 1 || fork < f.rewoundTo {
		f.rewoundTo = fork
	}
	f.breaks++
	f.mayLoad = true

	switch {
	case f.changes > 1:
		f.resyncs = append(f.resyncs, "a second change of master in the round")
	case fork < 0:
		f.resyncs = append(f.resyncs, what+" began an unrelated history")
	case info["master_replid2"] != f.start.ID:
		f.resyncs = append(f.resyncs, what+" went back to an earlier history")
	case fork < l.floor:
		f.resyncs = append(f.resyncs, what+" went back past psyncd's last full sync")
	case before.master.Offset-fork > surelyKept:
		f.resyncs = append(f.resyncs, what+" went back further than the disk budget reaches")
	case before.top < info.Int("repl_backlog_first_byte_offset")-1:
		f.resyncs = append(f.resyncs, what+" left psyncd behind the new master's backlog")
	}
}

// resyncCauses lists one cause for each full sync that psyncd's link may have needed.
func (f *facts) resyncCauses() []string {
	causes := slices.Clone(f.resyncs)
	// The margin is for writes in flight when the offsets were read.
	for n := range min(f.written/(memberBacklog*7/8), int64(f.breaks)) {
		if n == 0 || f.written > (n+1)*memberBacklog {
			causes = append(causes, "writes overran the master's backlog while psyncd was cut off")
		}
	}
	return causes
}

// mayLoad says whether a node below the top psyncd may have needed a snapshot.
func (r *run) mayLoad() bool {
	f := &r.round.facts
	// A leaf that arrives ahead of a stalled psyncd waits only so long.
	stalled := f.disturbed[r.top.node] || f.disturbed[r.low.node]
	return f.mayLoad || f.written > surelyKept || f.moved && stalled
}

// snapshotLosses lists one cause for each time that the stored snapshot may have become unfit.
func (r *run) snapshotLosses() (causes []string) {
	f, l := &r.round.facts, &r.ledger
	replay := min(f.start.Offset-l.snapshot, surelyKept)
	if l.snapshotLost {
		replay = surelyKept
	}
	for range (replay + f.written) / surelyKept {
		causes = append(causes, "a replica waited, and the snapshot was outgrown or lost")
	}
	newer := len(f.refreshes) > 0 || r.top.source != fromOrigin
	if f.changes > 0 && (f.rewoundTo < l.snapshot || newer) {
		causes = append(causes, "a replica waited, and the snapshot lay past the fork point")
	}
	return causes
}

// refreshCauses lists one cause for each snapshot that psyncd may have needed of the master.
func (r *run) refreshCauses() (causes []string) {
	f, losses := &r.round.facts, r.snapshotLosses()
	for _, o := range f.refreshes {
		hindered := f.changes > 0 || f.written > surelyKept || f.disturbed[o.tier.node]
		switch {
		case o.source == fromOrigin:
			causes = append(causes, "the operator asked")
		case hindered,
			o.source == fromReplica && slices.ContainsFunc(slices.Collect(maps.Keys(f.disturbed)), r.feeds(o.tier.sourceLeaf)),
			o.source == fromLocal && o.tier.lacked:
			causes = append(causes, "the operator asked, and a fault hindered the other sources")
		}
	}
	if r.mayLoad() {
		causes = append(causes, losses...)
	}
	return causes
}

// feeds tells the nodes whose trouble keeps a leaf behind.
func (r *run) feeds(leaf *server) func(*node) bool {
	return func(n *node) bool { return n == leaf.node || n == leaf.parent || n == r.top.node }
}

package chaos

import (
	"fmt"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	segmentSize = diskBudget / 16
	// rounding allows for a segment that is only partly of use, and for the manifests.
	rounding = segmentSize + 256<<10
	// headroom is what a store may keep free, so that a write seldom has to wait for a deletion.
	headroom = 2*segmentSize + rounding
	// logDelay is how long after a deletion its log line may come.
	logDelay = 10 * time.Second
)

// holding is what a psyncd's store held at one moment.
type holding struct {
	at time.Time
	// logEnd is where the log ended just before.
	logEnd int64
	// source was the first that worked, and sourceDials counts the connections that had reached its source replica.
	source      string
	sourceDials int

	used       int64
	restorable []span
	rewinds    []backlog.Rewind
	backlog    status.Backlog
	// snapshot is the one that a new replica would get, or nil.
	snapshot *status.Snapshot
}

// look reads the store as psyncd export does. The size comes first, so that it
// counts every file that the rest depends on.
func (r *run) look(p *tier) holding {
	h := holding{at: time.Now(), source: p.source, sourceDials: p.sourceLink.Accepted()}
	_, h.logEnd = p.linesAfter(r.t, p.logRead)
	var err error
	h.used, err = p.DiskUse()
	must(r.t, err)
	s := p.Status()
	h.backlog, h.snapshot = s.Backlog, s.Snapshot

	var archive *backlog.Archive
	rig.Eventually(r.t, "the files of "+p.name+" to hold what it has received", func() error {
		if archive, err = backlog.ReadArchive(r.t.Context(), p.Dir); err != nil {
			return rig.Final(err)
		}
		if len(archive.Histories) == 0 || int64(archive.Histories[0].End) < s.Backlog.End {
			return fmt.Errorf("they end before offset %d", s.Backlog.End)
		}
		return nil
	})
	for _, history := range archive.Histories {
		h.rewinds = append(h.rewinds, history.Rewinds...)
		if len(history.Snapshots) > 0 {
			whole := span{string(history.ID), int64(history.Snapshots[0].Offset), int64(history.End)}
			h.restorable = append(h.restorable, r.ledger.lineage.trace(whole)...)
		}
	}
	return h
}

// abandoned returns what rewinds have moved from the stream to files of their own between two looks.
func (r *run) abandoned(p *tier, before, now holding) (spans []span) {
	for _, e := range r.logged(p, before.logEnd, func(e entry) bool { return e.Kind == status.KindRewind }) {
		spans = append(spans, span{"", e.Offset + 1, e.Offset + e.Abandoned})
	}
	// The manifest tells of a rewind that a kill kept out of the log.
	for _, rewind := range now.rewinds {
		if s := (span{"", int64(rewind.Offset) + 1, int64(rewind.Reached)}); rewind.At.After(before.at) && !slices.Contains(spans, s) {
			spans = append(spans, s)
		}
	}
	return spans
}

// awaitNamed returns an error unless the log names the deletion of all these points.
func (r *run) awaitNamed(p *tier, before holding, lost []span) error {
	if p.killed {
		return nil // The kill may have come between a deletion and its line.
	}
	return rig.Poll(logDelay, func() error {
		for _, e := range r.logged(p, before.logEnd, func(e entry) bool { return e.RestorableID != "" }) {
			lost = without(lost, r.ledger.lineage.trace(span{e.RestorableID, e.RestorableFrom, e.RestorableTo})...)
		}
		if len(lost) > 0 {
			return fmt.Errorf("the log of %s does not name the deletion of %v", p.name, lost)
		}
		return nil
	})
}

// snapshotsAsked counts the snapshots that may have begun to arrive since a look, whole or not.
func (r *run) snapshotsAsked(p *tier, before holding) int64 {
	return int64(len(r.logged(p, before.logEnd, func(e entry) bool {
		unreached := e.Peer == p.sourceLink.Addr && p.sourceLink.Accepted() == before.sourceDials
		if unreached || e.Peer == fromLocal && before.source != fromLocal && p.source != fromLocal {
			return false
		}
		return e.Side == status.SideUpstream && (e.Kind == status.KindFull || e.Kind == status.KindRefresh)
	})))
}

// judgePoints allows a restore point to go only if the budget needed its room and the log names it.
func (r *run) judgePoints(p *tier) error {
	abandoned := r.abandoned(p, p.before, p.now)
	lost := without(without(p.before.restorable, p.now.restorable...), abandoned...)
	if len(lost) == 0 {
		return nil
	}
	arrived := r.round.written + r.snapshotsAsked(p, p.before)*largestSnapshot
	for _, s := range abandoned {
		arrived += s.to - s.from
	}
	if p.before.used+arrived+headroom <= diskBudget {
		return fmt.Errorf("%s has lost %v, though its %d bytes and at most %d new ones fit the budget of %d", p.name, lost, p.before.used, arrived, diskBudget)
	}
	r.judged["restore points went for the budget"]++
	return r.awaitNamed(p, p.before, lost)
}

func (r *run) judgeService(p *tier) error {
	f := &r.round.facts
	if f.changes > 1 || len(r.abandoned(p, p.before, p.now)) > 0 {
		return nil // The snapshot may have lain past the branch point.
	}
	arrived := f.written
	// Only a snapshot that somebody cannot do without may take the room of the one in service.
	// One that has arrived whole may be larger than the last.
	stored := r.logged(p, p.before.logEnd, func(e entry) bool { return e.Message == "snapshot stored" })
	if len(f.refreshes) > 0 || len(f.resyncs) > 0 || len(stored) > 0 {
		arrived += largestSnapshot
	}
	return r.judgeSnapshot(p, p.before, p.now, arrived)
}

// judgeSnapshot allows the last usable snapshot to go only if it no longer fitted
// the budget beside the bytes that had to be taken in, and the log names it.
func (r *run) judgeSnapshot(p *tier, before, now holding, arrived int64) error {
	was := before.snapshot
	if was == nil || now.snapshot != nil {
		return nil
	}
	// Abandoned writes and indexes, for instance, outlast the snapshot.
	others := max(now.used-(now.backlog.End-now.backlog.Start), 0)
	if need := was.Size + before.backlog.End - was.Offset + arrived + others + rounding; need <= diskBudget {
		return fmt.Errorf("%s has lost its snapshot at offset %d, though all that it had to keep took at most %d of %d bytes", p.name, was.Offset, need, diskBudget)
	}
	r.judged["the last snapshot went for the budget"]++
	return r.awaitNamed(p, before, r.ledger.lineage.trace(span{before.backlog.ID, was.Offset, was.Offset}))
}

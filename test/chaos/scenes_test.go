package chaos

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/faultdisk"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// scenes are faults that have a round to themselves, since they take steps that
// random draws would never line up. A scene begins with the first layout, all
// nodes in agreement and no writes, but on whatever the stores hold by then.
var scenes = []fault{
	{kind: "origin dies in mid-refresh", weight: 1, inject: func(r *run) bool { return r.dieInRefresh(false) }, killsPsyncd: true},
	{kind: "origin dies in the refresh of a full store", weight: 1, inject: func(r *run) bool { return r.dieInRefresh(true) }, killsPsyncd: true},
	{kind: "snapshot source stuck", weight: 1, inject: (*run).stickSource, killsPsyncd: true},
	{kind: "disk frozen under live replicas", weight: 1, inject: (*run).freezeDisk, needsDisk: true},
	{kind: "link flapping beside a direct replica's", weight: 1, inject: (*run).flapLink},
}

// lengthenReplay leaves the top psyncd with a snapshot and about that much stream after it.
func (r *run) lengthenReplay(replayFor func(snapshotSize int64) int64) {
	top := r.top
	if s := top.Status(); s.Snapshot == nil || s.Snapshot.Size < seedSize || s.Backlog.End-s.Snapshot.Offset > replayFor(s.Snapshot.Size) {
		r.order(top, fromOrigin)()
	}
	// A psyncd that has refreshed in the last minutes prefers no further refresh.
	r.step("restart top")
	top.stop(r.t)
	top.start(r.rng)
	r.disturb(top.node, 1)
	r.converge()
	if s := top.Status(); s.Snapshot != nil {
		size := replayFor(s.Snapshot.Size) - (s.Backlog.End - s.Snapshot.Offset)
		r.step("write %d bytes", size)
		r.master.Churn(int(size))
		r.converge()
	}
}

func pastMaxReplay(int64) int64 { return maxReplay + 256<<10 }

// dieInRefresh kills the origin when most of a snapshot has arrived that psyncd only
// preferred to a long replay. In a full store that snapshot has no room, so psyncd may decline it.
func (r *run) dieInRefresh(full bool) bool {
	if full {
		r.lengthenReplay(func(size int64) int64 { return diskBudget - size - size*6/10 })
	} else {
		r.lengthenReplay(pastMaxReplay)
	}
	top, master, leaf := r.top, r.master, r.leaves[0]
	master.Save()
	before, most := r.look(top), int64(seedSize*9/10)
	if before.snapshot != nil {
		most = before.snapshot.Size * 85 / 100
	}
	trap := top.uplink.After(most, top.uplink.BlackHole)
	r.replace(leaf)
	rig.Until(r.t, "a refresh, or a replica served without one", func() bool { return trap.Sprung() || reached(leaf, before.backlog.End) == nil })
	// This gives psyncd time to write what has arrived. It may also have given up.
	_ = rig.Poll(time.Second, func() error {
		if slices.ContainsFunc(top.Status().Incoming, func(t status.Transfer) bool { return t.Done < most-64<<10 }) {
			return errors.New("it is still writing")
		}
		return nil
	})

	change := r.beforeChange()
	r.step("kill -9 %s; in mid-refresh: %t", master.name, trap.Sprung())
	r.kill(master)
	top.uplink.Disarm()
	top.uplink.Cut()
	top.uplink.Heal()
	top.WaitStatus("the refresh to end", func(s status.Status) bool { return len(s.Incoming) == 0 })
	now := r.look(top)
	r.require(stillServes, r.judgeSnapshot(top, before, now, 0))
	if now.snapshot != nil {
		r.require(stillServes, rig.Poll(longestWait, func() error { return reached(leaf, now.backlog.End) }))
		r.judged[fmt.Sprintf("a new replica was served with the origin dead; in mid-refresh: %t", trap.Sprung())]++
	}
	master.Start()
	r.afterChange(change, "a restart from a dump")
	return true
}

func reached(s *server, offset int64) error {
	at, err := s.TryPosition()
	if err == nil && at.Offset < offset {
		err = fmt.Errorf("it stands at offset %d, not %d", at.Offset, offset)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", s.name, err)
	}
	return nil
}

var saveStarted = regexp.MustCompile(`Background saving started by pid (\d+)`)

// stickSource has the first source answer with nothing but keepalives. A new replica
// has no cause to wait for it, since both the stored snapshot and the origin could serve.
func (r *run) stickSource() bool {
	r.lengthenReplay(pastMaxReplay)
	source := r.top.sourceLeaf
	r.step("start a save on %s that never ends", source.name)
	source.Do("CONFIG", "SET", "rdb-key-save-delay", time.Minute.Microseconds())
	source.StartSave()
	source.Do("CONFIG", "SET", "rdb-key-save-delay", 0)
	saves := saveStarted.FindAllStringSubmatch(source.Log(), -1)
	child, err := strconv.Atoi(saves[len(saves)-1][1])
	must(r.t, err)
	r.disturb(source.node, 0)
	r.hold(source.node, source.name, func() { must(r.t, syscall.Kill(child, syscall.SIGKILL)) })

	r.top.allowSource(r.t, fromReplica)
	r.replace(r.leaves[0])
	r.converge()
	return true
}

// freezeDisk holds all writes and fsyncs. Replicas that have caught up need no disk, unless --fsync always says so.
func (r *run) freezeDisk() bool {
	p := pick(r.rng, r.tiers()...)
	if p.fsync == "always" {
		return false
	}
	size := 1 + r.rng.IntN(segmentSize)
	r.step("freeze the disk of %s, and write %d bytes", p.name, size)
	r.holdDisk(p)
	p.disk.Hang(faultdisk.Writes | faultdisk.Syncs)
	hits := p.disk.Hits()
	r.master.Churn(size)
	offset := r.master.Offset()
	for _, leaf := range r.leaves {
		if leaf.parent == p.node {
			r.require(noNeedlessWait, rig.Poll(longestWait, func() error { return reached(leaf, offset) }))
		}
	}
	rig.Until(r.t, "a write to meet the frozen disk", func() bool { return p.disk.Hits() > hits })
	return true
}

// twin is a direct replica whose link has had the same faults as the top psyncd's since a position in its log.
type twin struct {
	*server
	since int64
}

func (r *run) twinSyncs(text string) int {
	lines, _ := r.round.twin.linesAfter(r.t, r.round.twin.since)
	return len(slices.DeleteFunc(lines, func(line string) bool { return !strings.Contains(line, text) }))
}

// flapLink cuts both links again and again, and each time overruns the master's backlog
// once the direct replica is back. The writes wait for that and for a psyncd that
// has dialled, so the outcome does not depend on the speed of the machine.
func (r *run) flapLink() bool {
	const (
		cuts    = 8
		backlog = 32 << 10
		// lead is how long after the direct replica's return psyncd may dial.
		lead = 1200 * time.Millisecond
		step = 20 * time.Millisecond
	)
	direct, top := pick(r.rng, r.candidates()...), r.top
	_, since := direct.linesAfter(r.t, direct.logRead)
	r.round.twin = &twin{direct, since}
	r.master.Do("CONFIG", "SET", "repl-backlog-size", backlog)
	defer r.master.Do("CONFIG", "SET", "repl-backlog-size", memberBacklog)
	syncs := func(kind string) int64 { return rig.Count(top.Status().Counters.UpstreamSyncs, kind) }

	for cut, full := 1, syncs(status.KindFull); cut <= cuts && syncs(status.KindFull) == full; cut++ {
		dialled, resumed := top.uplink.Accepted(), syncs(status.KindPartial)
		r.step("cut the links of top and %s", direct.name)
		top.uplink.Cut()
		direct.uplink.Cut()
		r.disturb(top.node, 1)
		rig.Until(r.t, direct.name+" to come back", func() bool {
			return r.twinSyncs("Successful partial resync")+r.twinSyncs("Full resync from") >= cut
		})
		// Counted steps stretch when the machine stalls, which a deadline would not.
		for i := 0; i < int(lead/step) && top.uplink.Accepted() == dialled; i++ {
			time.Sleep(step)
		}
		if top.uplink.Accepted() > dialled {
			rig.Until(r.t, "top to come back", func() bool { return syncs(status.KindPartial) > resumed || syncs(status.KindFull) > full })
		}
		r.master.Churn(4 * backlog)
		rig.Reached(r.t, r.master.Offset(), top.Psyncd, r.candidates()[0].Redis, r.candidates()[1].Redis)
	}
	return true
}

func (r *run) judgeTwin() error {
	if r.round.twin == nil {
		return nil
	}
	if ours := r.round.syncs.link; ours > 0 && r.twinSyncs("Full resync from") == 0 {
		return fmt.Errorf("top took %d, and %s none", ours, r.round.twin.name)
	}
	return nil
}

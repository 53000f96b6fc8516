package chaos

import (
	"errors"
	"os"
	"slices"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// faultOf is a kind of trouble for a run. Inject returns false, having done nothing, if
// other faults have taken what it needs.
type faultOf[R any] struct {
	kind        string
	weight      int
	inject      func(R) bool
	killsPsyncd bool
	// needsDisk leaves it out on systems where a disk cannot be made to fail.
	needsDisk bool
}

type fault = faultOf[*run]

var faults = []fault{
	{kind: "kill -9 of a psyncd", weight: 5, inject: (*run).killPsyncd, killsPsyncd: true},
	{kind: "clean restart of a psyncd", weight: 1, inject: (*run).stopPsyncd, killsPsyncd: true},
	{kind: "kill -9 of a replica", weight: 3, inject: (*run).killReplica},
	{kind: "freeze of a process", weight: 6, inject: (*run).freeze},
	{kind: "link cut at a byte", weight: 9, inject: (*run).cutLink},
	{kind: "link refused", weight: 3, inject: (*run).severLink},
	{kind: "link black-holed", weight: 4, inject: (*run).blackHoleLink},
	{kind: "link slowed", weight: 4, inject: (*run).slowLink},
	{kind: "failover", weight: 2, inject: func(r *run) bool { return r.failOver(false) }},
	{kind: "failover to a lagging node", weight: 3, inject: func(r *run) bool { return r.failOver(true) }},
	{kind: "origin restarted from its dump", weight: 2, inject: (*run).restartFromDump},
	{kind: "origin restarted empty", weight: 1, inject: (*run).restartEmpty},
	{kind: "new replica", weight: 4, inject: (*run).newReplica},
	{kind: "replica moved to another upstream", weight: 2, inject: (*run).moveReplica},
	{kind: "refresh from the origin", weight: 2, inject: func(r *run) bool { return r.refresh(fromOrigin) }},
	{kind: "refresh from a replica", weight: 1, inject: func(r *run) bool { return r.refresh(fromReplica) }},
	{kind: "refresh from a local server", weight: 1, inject: func(r *run) bool { return r.refresh(fromLocal) }},
	{kind: "writes beyond the disk budget", weight: 2, inject: (*run).flood},
	{kind: "disk slowed", weight: 2, inject: (*run).slowDisk, needsDisk: true},
	{kind: "disk hung", weight: 2, inject: (*run).hangDisk, needsDisk: true},
	{kind: "disk fails to read", weight: 2, inject: (*run).failReads, needsDisk: true},
}

// free draws one of the choices whose key no fault has taken, or nil.
func free[T any](s *stage, choices []*T, key func(*T) any) *T {
	choices = slices.DeleteFunc(slices.Clone(choices), func(c *T) bool { return s.busy[key(c)] })
	if len(choices) == 0 {
		return nil
	}
	return pick(s.rng, choices...)
}

func (r *run) freeTier() *tier { return free(r.stage, r.tiers(), func(p *tier) any { return p.node }) }

func (s *stage) freeServer(among []*server) *server {
	return free(s, among, func(choice *server) any { return choice.node })
}

// targets favours psyncd.
func (r *run) targets() []*node { return append(r.nodes(), r.top.node, r.top.node, r.low.node) }

// freeLink draws a node whose link to its upstream is in use and whole.
func (r *run) freeLink() *node {
	nodes := slices.DeleteFunc(r.targets(), func(n *node) bool { return n == r.master.node })
	return free(r.stage, nodes, func(n *node) any { return n.uplink })
}

// disturb notes a fault on a node or its link, which ends that many connections.
func (r *run) disturb(n *node, breaks int) {
	r.round.disturbed[n] = true
	if r.round.long {
		breaks++
	}
	if n == r.top.node || n == r.master.node {
		r.round.breaks += breaks
	}
}

func (r *run) killPsyncd() bool {
	return r.endPsyncd("kill -9", (*tier).kill)
}

func (r *run) stopPsyncd() bool {
	return r.endPsyncd("stop", func(p *tier) { p.stop(r.t) })
}

func (r *run) endPsyncd(how string, end func(*tier)) bool {
	p := r.freeTier()
	if p == nil {
		return false
	}
	r.step("%s %s", how, p.name)
	end(p)
	r.disturb(p.node, 1)
	r.hold(p.node, p.name, func() {
		p.start(r.rng)
		r.step("%s has %v", p.name, p.Flags[len(p.flags):])
	})
	return true
}

// killReplica brings it back from whatever dump its last full sync left.
func (r *run) killReplica() bool {
	s := r.freeServer(slices.Concat(r.candidates(), r.leaves))
	if s == nil {
		return false
	}
	r.step("kill -9 %s", s.name)
	r.kill(s)
	r.hold(s.node, s.name, func() { s.Start() })
	return true
}

func (r *run) kill(s *server) {
	s.Kill()
	r.round.disturbed[s.node], r.round.restarted[s.node] = true, true
	r.round.mayLoad = r.round.mayLoad || s.home != nil
}

func (r *run) newReplica() bool {
	leaf := r.freeServer(r.leaves)
	if leaf == nil {
		return false
	}
	r.replace(leaf)
	return true
}

func (r *run) replace(leaf *server) {
	load := "repl-diskless-load " + pick(r.rng, "disabled", "on-empty-db", "swapdb")
	r.step("replace %s by an empty server with %s", leaf.name, load)
	r.kill(leaf)
	must(r.t, os.RemoveAll(leaf.DumpPath()))
	leaf.Start(load)
}

func (r *run) moveReplica() bool {
	leaf := pick(r.rng, r.leaves...)
	if leaf.parent == r.top.node {
		r.move(leaf, r.low.node)
	} else {
		r.move(leaf, r.top.node)
	}
	return true
}

func (r *run) move(leaf *server, to *node) {
	r.step("move %s to %s", leaf.name, to.name)
	leaf.parent = to
	leaf.uplink.Retarget(to.addr)
	leaf.uplink.Cut()
	r.disturb(leaf.node, 1)
	r.round.moved = true
}

func (r *run) freeze() bool {
	n := free(r.stage, r.targets(), func(n *node) any { return n })
	if n == nil {
		return false
	}
	r.step("freeze %s", n.name)
	n.process.Freeze()
	r.disturb(n, 0)
	r.hold(n, n.name, n.process.Thaw)
	return true
}

// breakLink applies a fault to a link until its repair.
func (r *run) breakLink(apply func(*node, *rig.Link) (breaks int)) bool {
	n := r.freeLink()
	if n == nil {
		return false
	}
	link := n.uplink
	r.disturb(n, apply(n, link))
	r.hold(link, "the link of "+n.name, link.Heal)
	return true
}

// cutLink leaves a trap that may also spring after the other faults are over,
// in the handshake or the snapshot that they lead to.
func (r *run) cutLink() bool {
	n := r.freeLink()
	if n == nil {
		return false
	}
	link, after, breaks := n.uplink, 1+r.rng.Int64N(1<<(4+r.rng.IntN(14))), 1
	if r.rng.IntN(2) == 0 {
		r.step("cut the link of %s", n.name)
		link.Cut()
		breaks++
	}
	r.step("cut the link of %s after %d bytes", n.name, after)
	trap := link.After(after, link.Cut)
	r.disturb(n, breaks)
	r.busy[link] = true
	r.round.epilogues = append(r.round.epilogues, func() {
		if link.Disarm(); !trap.Sprung() {
			r.step("cut the link of %s now", n.name)
			link.Cut()
		}
	})
	return true
}

func (r *run) severLink() bool {
	return r.breakLink(func(n *node, link *rig.Link) int {
		r.step("sever the link of %s", n.name)
		link.Sever()
		return 1
	})
}

func (r *run) blackHoleLink() bool {
	return r.breakLink(func(n *node, link *rig.Link) int {
		r.step("black-hole the link of %s", n.name)
		link.BlackHole()
		return 0
	})
}

func (r *run) slowLink() bool {
	return r.breakLink(func(n *node, link *rig.Link) int {
		rate := 1 << (10 + r.rng.IntN(10))
		r.step("slow the link of %s to %d bytes a second", n.name, rate)
		link.Slow(rate)
		return 0
	})
}

func (r *run) flood() bool {
	if r.busy[r.master.node] {
		return false
	}
	size := diskBudget + r.rng.IntN(diskBudget)
	r.step("write %d bytes", size)
	r.master.Churn(size)
	return true
}

// refresh also leaves that source as the first that works, for psyncd's own refreshes.
func (r *run) refresh(source string) bool {
	p := r.freeTier()
	// A psyncd whose disk has just failed may refuse.
	if p == nil || r.round.badDisks[p] || slices.ContainsFunc(r.round.refreshes, func(o order) bool { return o.tier == p }) {
		return false
	}
	// Its fork belongs to this round.
	r.round.epilogues = append(r.round.epilogues, r.order(p, source))
	return true
}

// order sends PSYNCD REFRESH, and returns a function that waits for the outcome.
func (r *run) order(p *tier, source string) (await func()) {
	p.allowSource(r.t, source)
	_, mark := p.linesAfter(r.t, p.logRead)
	pid := p.Pid()
	r.step("refresh %s from %s", p.name, source)
	p.Do("PSYNCD", "REFRESH")
	r.round.refreshes = append(r.round.refreshes, order{p, source})
	return func() {
		rig.Eventually(r.t, "the refresh of "+p.name+" to end", func() error {
			lines, _ := p.linesAfter(r.t, mark)
			if p.Pid() == pid && !refreshEnded(lines) {
				return errors.New("its log shows no end")
			}
			return nil
		})
	}
}

func refreshEnded(lines []string) bool {
	begun := false
	for _, line := range lines {
		e := parseEntry(line)
		begun = begun || e.Reason == "operator"
		if begun && (e.Message == "snapshot stored" || e.Message == "refresh failed" && e.Peer == fromOrigin) {
			return true
		}
	}
	return false
}

package chaos

import (
	"errors"
	"os"
	"slices"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

type pairFault = faultOf[*pairRun]

var pairFaults = []pairFault{
	{kind: "pair: kill -9 of a psyncd", weight: 3, inject: (*pairRun).killHalf},
	{kind: "pair: store lost", weight: 2, inject: (*pairRun).loseStore},
	{kind: "pair: freeze of a process", weight: 2, inject: (*pairRun).freeze},
	{kind: "pair: link broken", weight: 5, inject: (*pairRun).breakLink},
	{kind: "pair: new replica", weight: 3, inject: (*pairRun).newReplica},
	{kind: "pair: replica moved", weight: 2, inject: (*pairRun).moveReplica},
	{kind: "pair: replica written to", weight: 2, inject: (*pairRun).spoilReplica},
	{kind: "pair: writes beyond the origin's backlog", weight: 4, inject: (*pairRun).flood},
}

// pairScenes may touch what the faults spare.
var pairScenes = []pairFault{
	{kind: "pair: restart that outlasts the origin's backlog", weight: 1, inject: (*pairRun).longRestart},
	{kind: "pair: both lose the origin", weight: 1, inject: (*pairRun).loseBothPaths},
	{kind: "pair: every replica is behind the psyncd that has lost its path", weight: 1, inject: (*pairRun).refreshViaPeer},
	{kind: "pair: first replica of a psyncd after many writes", weight: 1, inject: (*pairRun).joinLonelyHalf},
	{kind: "pair: promotion with the origin alive", weight: 1, inject: (*pairRun).handOver},
	{kind: "pair: promotion with the origin lost", weight: 1, inject: (*pairRun).loseSite},
}

func (r *pairRun) killHalf() bool {
	h := r.other
	if r.busy[h.node] {
		return false
	}
	r.step("kill -9 %s", h.name)
	h.Kill()
	r.hold(h.node, h.name, func() { r.startHalf(h) })
	return true
}

// loseStore may cost its replicas their position, since the peer's snapshot may be newer.
func (r *pairRun) loseStore() bool {
	if !r.killHalf() {
		return false
	}
	r.step("delete the store of %s", r.other.name)
	must(r.t, os.RemoveAll(r.other.Dir))
	r.wiped = true
	for _, s := range r.replicas {
		r.mayLoad[s] = r.mayLoad[s] || s.parent == r.other.node
	}
	return true
}

// exposed lists the nodes that a fault may take, or whose link it may.
func (r *pairRun) exposed() []*node {
	nodes := []*node{r.other.node, r.other.node}
	for _, s := range r.replicas {
		nodes = append(nodes, s.node)
	}
	return nodes
}

func (r *pairRun) freeze() bool {
	n := free(r.stage, r.exposed(), func(n *node) any { return n })
	if n == nil {
		return false
	}
	r.step("freeze %s", n.name)
	n.process.Freeze()
	r.hold(n, n.name, n.process.Thaw)
	return true
}

func (r *pairRun) breakLink() bool {
	n := free(r.stage, r.exposed(), func(n *node) any { return n.uplink })
	if n == nil {
		return false
	}
	link, how := n.uplink, pick(r.rng, "sever", "sever", "black-hole", "slow")
	r.step("%s the link of %s", how, n.name)
	switch how {
	case "sever":
		link.Sever()
	case "black-hole":
		link.BlackHole()
	default:
		link.Slow(1 << (12 + r.rng.IntN(8)))
	}
	r.hold(link, "the link of "+n.name, link.Heal)
	return true
}

func (r *pairRun) newReplica() bool {
	s := r.freeServer(r.replicas)
	if s != nil {
		r.replace(s)
	}
	return s != nil
}

func (r *pairRun) replace(s *server) {
	r.step("replace %s by an empty server", s.name)
	s.Kill()
	must(r.t, os.RemoveAll(s.DumpPath()))
	r.mayLoad[s] = true
	s.Start()
}

func (r *pairRun) moveReplica() bool {
	s := r.freeServer(r.replicas)
	switch {
	case s == nil:
		return false
	case s.parent == r.other.node:
		r.move(s, r.anchor)
	default:
		r.move(s, r.other)
		r.mayLoad[s] = r.mayLoad[s] || r.wiped
	}
	return true
}

// spoilReplica makes one differ, and has its psyncd take a snapshot. Should that come from
// this replica, the server that replaces it loads the difference.
func (r *pairRun) spoilReplica() bool {
	s := r.freeServer(slices.DeleteFunc(slices.Clone(r.replicas), func(s *server) bool { return r.mayLoad[s] }))
	if s == nil {
		return false
	}
	r.step("make %s writable, and change a value there", s.name)
	s.Do("CONFIG", "SET", "slave-read-only", "no")
	s.Do("SET", "seed:0", "spoiled")
	r.hold(s.node, s.name, func() { r.replace(s) })
	if s.parent == r.anchor.node {
		r.refresh(r.anchor)
	}
	return true
}

// refresh returns once a psyncd has a snapshot of the present.
func (r *pairRun) refresh(h *half) {
	r.step("refresh %s", h.name)
	end := h.Status().Backlog.End
	h.Do("PSYNCD", "REFRESH")
	rig.Eventually(r.t, "the refresh of "+h.name, func() error {
		if snapshot := h.Status().Snapshot; snapshot == nil || snapshot.Offset < end {
			return errors.New("it has no newer snapshot")
		}
		return nil
	})
}

// flood goes at the pace of the psyncd that is spared.
func (r *pairRun) flood() bool {
	if r.flooded {
		return false
	}
	r.flooded = true
	r.step("write more than the origin's backlog holds")
	for range 5 {
		r.origin.Churn(pairBacklog / 4)
		rig.Reached(r.t, r.origin.Offset(), r.anchor.Psyncd)
	}
	return true
}

func (r *pairRun) awaitVia(h *half, peer string) {
	r.t.Helper()
	h.WaitStatus("the stream of "+h.name+" to come via "+peer, func(s status.Status) bool {
		return s.Upstream.State == status.LinkUp && s.Upstream.Via == peer
	})
}

func (r *pairRun) longRestart() bool { return r.killHalf() && r.flood() }

// loseBothPaths leaves the probes to show that neither vouches for the other.
func (r *pairRun) loseBothPaths() bool {
	first, second := r.other, r.anchor
	r.step("sever the path of %s, and then that of %s", first.name, second.name)
	first.uplink.Sever()
	r.awaitVia(first, second.Addr)
	second.uplink.Sever()
	second.WaitLinkDown()
	first.WaitLinkDown()
	r.load.Advance(40)
	r.step("heal the path of %s", first.name)
	first.uplink.Heal()
	r.awaitVia(second, first.Addr)
	second.uplink.Heal()
	return true
}

func (r *pairRun) gather() {
	for _, s := range r.replicas {
		if s.parent != r.anchor.node {
			r.move(s, r.anchor)
		}
	}
}

// joinLonelyHalf has a replica wait at a psyncd that has none, while the other's replicas rest after a snapshot.
func (r *pairRun) joinLonelyHalf() bool {
	r.gather()
	r.refresh(r.anchor)
	r.flood()
	s := r.freeServer(r.replicas)
	s.Kill()
	r.move(s, r.other)
	r.replace(s)
	return true
}

// refreshViaPeer has the one with a path need a snapshot that only the other's replicas can give.
func (r *pairRun) refreshViaPeer() bool {
	r.gather()
	r.step("sever the path of %s", r.anchor.name)
	r.anchor.uplink.Sever()
	r.hold(r.anchor.uplink, "the path of "+r.anchor.name, r.anchor.uplink.Heal)
	r.awaitVia(r.anchor, r.other.Addr)
	r.load.Advance(2)
	r.refresh(r.other)
	r.move(r.freeServer(r.replicas), r.other)
	return true
}

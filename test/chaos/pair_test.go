package chaos

import (
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	pairSeedSize = 512 << 10
	pairBacklog  = 2 << 20
	pairReplay   = 1 << 20
	// pairBudget covers all that a round can write.
	pairBudget = 24 << 20
	// pairTimeout is long, since a replica that a slow machine has cut off is no longer a good one.
	pairTimeout    = 20 * time.Second
	pairOverlap    = 5
	pairSceneEvery = 2
)

// pairRun is the second fleet. Every arrow is a link that can fail, and any server can be promoted.
//
//	origin ─► psyncd a ─► replicas
//	   │         │ peers
//	   └────► psyncd b ─► replicas
//
// In each round the faults spare one psyncd, its path to the origin and one replica behind it.
// That is all that the pair needs, so nothing excuses a fork.
type pairRun struct {
	*stage
	origin   *server
	replicas []*server
	halves   []*half

	// anchor and keeper are spared in this round, and other is not.
	anchor, other *half
	keeper        *server
	load          *rig.Load
	flooded       bool
	// mayLoad holds the replicas that the round has robbed of their position.
	mayLoad map[*server]bool
	wiped   bool
	// crowned is the server that the round has promoted, if any.
	crowned *server

	decisions map[string]int
}

// half is one psyncd of the pair.
type half struct {
	*rig.Psyncd
	*node
}

func TestChaosPair(t *testing.T) {
	r := &pairRun{stage: newStage(t), decisions: map[string]int{}}
	// Its rounds have fewer faults, and both fleets should end at about the same time.
	r.goal = (r.goal + 1) / 2
	faultDeck, sceneDeck := newDecks(r.stage, pairFaults, pairScenes)
	t.Cleanup(func() { r.report("what psyncd logged:\n" + table(r.decisions)) })
	r.start()
	t.Cleanup(func() { r.keepLogs(r.nodes()) })
	r.began = time.Now()

	r.play(r.adopt)
	for r.progress() < 1 {
		r.play(func() {
			if !faultDeck.empty() && (r.rounds%pairSceneEvery != 0 || sceneDeck.empty()) {
				overlap(r.stage, r, &faultDeck, pairOverlap, func(pairFault) bool { return true })
				return
			}
			scene := sceneDeck.deal(r.rng)
			r.step("scene: %s", scene.kind)
			scene.inject(r)
			r.count(scene.kind)
		})
	}
	r.requireProbes()
}

// start leaves a fleet without psyncd: the replicas follow the origin, which has forked for them.
func (r *pairRun) start() {
	config := []string{"repl-backlog-size " + strconv.Itoa(pairBacklog), fmt.Sprintf("repl-timeout %.0f", pairTimeout.Seconds())}
	r.origin = startServer(r.t, "server0", rig.RedisOptions{Config: config}, rig.Addr(r.t))
	r.origin.Fill("seed:", pairSeedSize)
	for i := range 3 {
		s := startServer(r.t, fmt.Sprintf("server%d", i+1), rig.RedisOptions{Config: config}, r.origin.Addr)
		s.ReplicaOf(s.uplink.Addr)
		r.replicas = append(r.replicas, s)
	}
	for _, name := range []string{"a", "b"} {
		uplink := rig.NewLink(r.t, r.origin.Addr)
		p := rig.NewPsyncd(r.t, rig.PsyncdOptions{Upstream: uplink.Addr})
		r.halves = append(r.halves, &half{p, &node{name: name, addr: p.Addr, process: &p.Process, uplink: uplink}})
	}
	rig.Converged(r.t, r.origin.Redis, r.replicas[0].Redis, r.replicas[1].Redis, r.replicas[2].Redis)
	for _, s := range r.replicas {
		s.newLines(r.t)
	}
	if !slices.ContainsFunc(r.origin.newLines(r.t), masterForks.MatchString) {
		r.t.Fatalf("the origin has forked for its replicas, but no line of its log matches %q", masterForks)
	}
	r.witness = newWitness(r.t, r.origin, r.servers(), r.halves[0].Addr, r.halves[1].Addr)
}

// adopt puts the pair between the origin and its replicas, under writes.
func (r *pairRun) adopt() {
	for _, h := range r.halves {
		r.startHalf(h)
		h.WaitLinkUp()
	}
	for i, s := range r.replicas {
		r.move(s, r.halves[i%2])
	}
}

func (r *pairRun) startHalf(h *half) {
	h.Flags = []string{
		"--log-format", "json", "--repl-timeout", pairTimeout.String(), "--snapshot-from", "replicas,origin",
		"--peer", r.halves[0].Addr, "--peer", r.halves[1].Addr,
		"--max-disk", strconv.Itoa(pairBudget), "--max-replay", strconv.Itoa(pairReplay),
		"--upstream-compression", pick(r.rng, "none", "zstd"),
	}
	h.Start()
}

func (r *pairRun) move(s *server, to *half) {
	r.step("move %s to %s", s.name, to.name)
	s.parent = to.node
	s.uplink.Retarget(to.Addr)
	s.uplink.Cut()
}

func (r *pairRun) servers() []*server { return append(slices.Clone(r.replicas), r.origin) }

func (r *pairRun) nodes() []*node {
	nodes := []*node{r.halves[0].node, r.halves[1].node}
	for _, s := range r.servers() {
		nodes = append(nodes, s.node)
	}
	return nodes
}

func (r *pairRun) followers() []rig.Node {
	nodes := []rig.Node{r.halves[0].Psyncd, r.halves[1].Psyncd}
	for _, s := range r.replicas {
		nodes = append(nodes, s.Redis)
	}
	return nodes
}

// play runs one round under writes, and judges it.
func (r *pairRun) play(inject func()) {
	r.rounds++
	r.keeper, r.anchor, r.other = pick(r.rng, r.replicas...), r.halves[0], r.halves[1]
	if r.keeper.parent == r.other.node {
		r.anchor, r.other = r.other, r.anchor
	}
	r.step("round %d, which spares %s and %s", r.rounds, r.anchor.name, r.keeper.name)
	r.busy = map[any]bool{r.keeper.node: true, r.keeper.uplink: true}
	r.mayLoad, r.flooded, r.wiped, r.crowned = map[*server]bool{}, false, false, nil
	r.witness.start(r.rng)
	// These writes take half a minute to outrun the origin's backlog.
	r.load = rig.StartLoadWith(r.t, r.origin.ClientOptions(), rig.LoadOptions{Batch: rig.Mixed, Seed: r.rng.Uint64(), Pause: 25 * time.Millisecond})

	inject()
	r.repairAll()
	r.awaitAll("be linked", func() error {
		for _, n := range r.followers() {
			if _, err := n.TryPosition(); err != nil {
				return fmt.Errorf("%s: %w", n, err)
			}
		}
		return nil
	})
	r.load.Stop()
	r.witness.stopMarks()
	r.awaitAll("agree with "+r.origin.name, func() error { return r.agree(r.origin, r.followers(), r.nodes(), r.servers()) })
	// The next round may spare either one, which must then have a path of its own.
	for _, h := range r.halves {
		r.awaitVia(h, "")
	}
	for _, c := range pairChecks {
		r.require(c.promise, c.judge(r))
	}
	r.closeLogs()
}

func (r *pairRun) awaitAll(what string, check func() error) {
	r.t.Helper()
	rig.Eventually(r.t, "all to "+what, check)
}

// Package chaos breaks a fleet of real servers and psyncd processes at random,
// and checks after every round that no replica differs from the master, that
// the master never forked without a cause, and that psyncd has kept what it held.
//
// Three tables say what happens. The faults overlap at random, each of the scenes
// has a round to itself, and the checks judge every round. A fault notes in the
// round's facts what it may excuse.
//
// A second fleet runs beside the first: a pair of peers that takes its snapshots
// from replicas, and whose origin must never fork. It has tables of its own.
//
// CHAOS_SEED repeats the draws of a run, though not its timing. CHAOS_FAULTS
// sets the number of faults; without it the run takes about a minute and a half.
// CHAOS_ONLY is a regular expression that picks kinds of faults and scenes.
package chaos

import (
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	defaultSpan = 75 * time.Second
	// mortalShare is the part of the run in which psyncd may be killed. The
	// processes that live through the rest are checked for leaks.
	mortalShare = 0.7
	// minSurvived keeps that check meaningful on a slow machine.
	minSurvived = 50
	maxOverlap  = 9
	// sceneEvery is the number of rounds from one scene to the next.
	sceneEvery = 4
)

// run is one seeded run. Everything happens on the test's goroutine, but the writes and the probes.
type run struct {
	*fleet
	*stage

	faultDeck, sceneDeck deck[*run]
	sparePsyncd          bool
	round                *round
	ledger               ledger
}

// round is a few overlapping faults, from one agreement of all nodes to the next.
type round struct {
	facts
	load *rig.Load
	// epilogues run when all is repaired.
	epilogues []func()
	// long rounds outlast every timeout.
	long bool
	// began is when this round did, and troubleSince when the one before did.
	began, troubleSince time.Time
	// syncs is known once all nodes agree.
	syncs fullSyncs
}

func TestChaos(t *testing.T) {
	r := &run{stage: newStage(t)}
	r.faultDeck, r.sceneDeck = newDecks(r.stage, faults, scenes)
	t.Cleanup(func() {
		r.report("full syncs of the master, by cause:\n" + table(r.ledger.byCause) + "\nwhat psyncd logged:\n" + table(r.ledger.decisions))
	})
	r.fleet = startFleet(t, r.rng)
	t.Cleanup(func() { r.keepLogs(r.nodes()) })
	r.witness = newWitness(t, r.master, r.leaves, r.top.Addr, r.low.Addr)
	r.began = time.Now()
	r.openLedger()

	playUntil := func(share float64) {
		for r.progress() < share {
			r.play(r.draw)
		}
	}
	if r.only.String() != "" {
		// There may be no fault among them that spares psyncd, and so no check for leaks.
		playUntil(1)
		return
	}
	playUntil(mortalShare)

	r.sparePsyncd = true
	r.play(r.comeHome)
	before, bases := r.faults, map[*tier]rig.Footprint{}
	for _, p := range r.tiers() {
		bases[p] = p.BaseFootprint()
	}
	for r.faults-before < minSurvived {
		r.play(r.drawFaults)
	}
	playUntil(1)
	r.play(r.comeHome)
	r.requireProbes()
	for _, p := range r.tiers() {
		t.Logf("%s over the last %d faults:\nfrom %+v\nto   %+v", p.name, r.faults-before, bases[p], p.WaitFootprint(bases[p]))
	}
}

// play runs one round under writes, and judges it.
func (r *run) play(inject func()) {
	r.rounds++
	r.step("round %d, at %v", r.rounds, r.ledger.at)
	round := &round{facts: r.ledger.begin(), long: r.rng.IntN(25) == 0, began: time.Now(), troubleSince: r.round.began}
	r.round = round
	clear(r.busy)
	r.witness.start(r.rng)
	round.load = rig.StartLoadWith(r.t, r.master.ClientOptions(), rig.LoadOptions{Batch: rig.Mixed, Seed: r.rng.Uint64()})

	inject()
	if round.long && len(r.repairs) > 0 {
		r.step("wait for the timeouts")
		time.Sleep(replTimeout + 1500*time.Millisecond)
	}
	r.repairAll()
	// Most reconnections should happen under writes. Those that are late still have to agree.
	_ = rig.Poll(1500*time.Millisecond, r.linked)
	r.stopWrites()
	for _, epilogue := range round.epilogues {
		epilogue()
	}
	r.restock()
	r.converge()
	r.audit()
}

func (r *run) stopWrites() {
	r.round.load.Stop()
	r.witness.stopMarks()
}

// restock brings the dataset back to its size after a master has come up without it.
func (r *run) restock() {
	if r.master.Do("EXISTS", "seed:0") == int64(0) {
		r.step("write the dataset again")
		r.master.Fill("seed:", seedSize)
	}
}

func (r *run) draw() {
	if r.faultDeck.empty() || r.rounds%sceneEvery == 0 && !r.sceneDeck.empty() {
		r.drawScene()
	} else {
		r.drawFaults()
	}
}

func (r *run) drawScene() {
	r.stopWrites()
	r.comeHome()
	r.converge()
	var postponed []fault
	defer func() { r.sceneDeck.putBack(postponed) }()
	for range scenes {
		scene := r.sceneDeck.deal(r.rng)
		if scene.killsPsyncd && r.sparePsyncd {
			continue
		}
		r.step("scene: %s", scene.kind)
		if scene.inject(r) {
			r.count(scene.kind)
			return
		}
		postponed = []fault{scene}
	}
	// No scene can play on psyncd's present settings, so draw new ones.
	if !r.sparePsyncd {
		r.stopPsyncd()
	}
}

func (r *run) drawFaults() {
	overlap(r.stage, r, &r.faultDeck, maxOverlap, func(f fault) bool { return !f.killsPsyncd || !r.sparePsyncd })
}

// comeHome restores the first layout, so that footprints can be compared.
func (r *run) comeHome() {
	for _, leaf := range r.leaves {
		if leaf.parent != leaf.home {
			r.move(leaf, leaf.home)
		}
	}
	for _, p := range r.tiers() {
		p.allowSource(r.t, fromOrigin)
		p.Do("PING") // our own connection counts too
	}
}

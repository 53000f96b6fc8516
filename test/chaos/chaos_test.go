// Package chaos breaks a fleet of real servers and psyncd processes at random,
// and checks after every round that no replica differs from the master, that
// the master never forked without a cause, and that psyncd has kept what it held.
//
// Three tables say what happens. The faults overlap at random, each of the scenes
// has a round to itself, and the checks judge every round. A fault notes in the
// round's facts what it may excuse.
//
// CHAOS_SEED repeats the draws of a run, though not its timing. CHAOS_FAULTS
// sets the number of faults; without it the run takes about two minutes.
// CHAOS_ONLY is a regular expression that picks kinds of faults and scenes.
package chaos

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	defaultSpan = 100 * time.Second
	// mortalShare is the part of the run in which psyncd may be killed. The
	// processes that live through the rest are checked for leaks.
	mortalShare = 0.7
	// minSurvived keeps that check meaningful on a slow machine.
	minSurvived = 50
	maxOverlap  = 9
	// sceneEvery is the number of rounds from one scene to the next.
	sceneEvery = 4
)

// run is one seeded run. Everything happens on the test's goroutine, but the writes.
type run struct {
	*fleet
	t     *testing.T
	seed  uint64
	rng   *rand.Rand
	began time.Time

	faultDeck, sceneDeck deck
	sparePsyncd          bool
	round                *round
	ledger               ledger

	steps          []string
	rounds, faults int
	byKind         map[string]int
}

// round is a few overlapping faults, from one agreement of all nodes to the next.
type round struct {
	facts
	load *rig.Load
	// busy holds the nodes and links that a fault has taken.
	busy map[any]bool
	// repairs end the faults. Epilogues run when all is repaired.
	repairs, epilogues []func()
	// long rounds outlast every timeout.
	long bool
	// began is when this round did, and troubleSince when the one before did.
	began, troubleSince time.Time
	// syncs is known once all nodes agree.
	syncs fullSyncs
}

func TestChaos(t *testing.T) {
	rig.NeedsPrograms(t)
	seed, goal := setting(t, "CHAOS_SEED", rand.Uint64N(1e9)), setting(t, "CHAOS_FAULTS", 0)
	t.Logf("CHAOS_SEED=%d", seed)
	r := &run{t: t, seed: seed, rng: rand.New(rand.NewPCG(seed, 0)), byKind: map[string]int{}}
	only, err := regexp.Compile(os.Getenv("CHAOS_ONLY"))
	must(t, err)
	r.faultDeck, r.sceneDeck = newDeck(faults, only), newDeck(scenes, only)
	if r.faultDeck.empty() && r.sceneDeck.empty() {
		t.Fatalf("CHAOS_ONLY=%q matches no kind of fault that this system has", only)
	}
	// First, so that it prints after the ends of the logs.
	t.Cleanup(r.report)
	r.fleet = startFleet(t, r.rng)
	t.Cleanup(r.keepLogs)
	r.began = time.Now()
	r.openLedger()

	playUntil := func(share float64) {
		for goal > 0 && float64(r.faults) < share*float64(goal) || goal == 0 && time.Since(r.began).Seconds() < share*defaultSpan.Seconds() {
			r.play(r.draw)
		}
	}
	if only.String() != "" {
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
	for _, p := range r.tiers() {
		t.Logf("%s over the last %d faults:\nfrom %+v\nto   %+v", p.name, r.faults-before, bases[p], p.WaitFootprint(bases[p]))
	}
}

func setting(t *testing.T, name string, fallback uint64) uint64 {
	text := os.Getenv(name)
	if text == "" {
		return fallback
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("%s=%q is not a whole number", name, text)
	}
	return n
}

// play runs one round under writes, and judges it.
func (r *run) play(inject func()) {
	r.rounds++
	r.step("round %d, at %v", r.rounds, r.ledger.at)
	round := &round{facts: r.ledger.begin(), busy: map[any]bool{}, long: r.rng.IntN(25) == 0, began: time.Now(), troubleSince: r.round.began}
	r.round = round
	round.load = rig.StartLoadWith(r.t, r.master.ClientOptions(), rig.LoadOptions{Batch: rig.Mixed, Seed: r.rng.Uint64()})

	inject()
	if round.long && len(round.repairs) > 0 {
		r.step("wait for the timeouts")
		time.Sleep(replTimeout + 1500*time.Millisecond)
	}
	for len(round.repairs) > 0 {
		r.repairOne()
	}
	// Most reconnections should happen under writes. Those that are late still have to agree.
	_ = rig.Poll(1500*time.Millisecond, r.linked)
	round.load.Stop()
	for _, epilogue := range round.epilogues {
		epilogue()
	}
	r.restock()
	r.converge()
	r.audit()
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
	r.round.load.Stop()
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
			r.count(scene)
			return
		}
		postponed = []fault{scene}
	}
	// No scene can play on psyncd's present settings, so draw new ones.
	if !r.sparePsyncd {
		r.stopPsyncd()
	}
}

func (r *run) count(f fault) {
	r.faults++
	r.byKind[f.kind]++
}

func (r *run) drawFaults() {
	var postponed []fault
	for n := 1 + r.rng.IntN(maxOverlap); n > 0 && len(postponed) < maxOverlap; {
		f := r.faultDeck.deal(r.rng)
		if f.killsPsyncd && r.sparePsyncd {
			continue
		}
		r.linger()
		if !f.inject(r) {
			postponed = append(postponed, f)
			continue
		}
		n--
		r.count(f)
		if len(r.round.repairs) > 0 && r.rng.IntN(4) == 0 {
			r.repairOne()
		}
	}
	r.faultDeck.putBack(postponed)
}

// linger lets the faults act for a while.
func (r *run) linger() { time.Sleep(time.Duration(r.rng.IntN(80)) * time.Millisecond) }

// hold takes a node or link until its repair, which comes at a random later step.
func (r *run) hold(what any, name string, repair func()) {
	r.round.busy[what] = true
	r.round.repairs = append(r.round.repairs, func() {
		r.step("repair %s", name)
		repair()
		delete(r.round.busy, what)
	})
}

func (r *run) repairOne() {
	r.linger()
	i := r.rng.IntN(len(r.round.repairs))
	repair := r.round.repairs[i]
	r.round.repairs = slices.Delete(r.round.repairs, i, i+1)
	repair()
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

func (r *run) step(format string, args ...any) {
	r.steps = append(r.steps, time.Now().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

func (r *run) report() {
	if r.t.Failed() {
		const shown = 120
		r.t.Logf("CHAOS_SEED=%d failed in round %d. The last steps:\n%s", r.seed, r.rounds, strings.Join(r.steps[max(0, len(r.steps)-shown):], "\n"))
		return
	}
	r.t.Logf("CHAOS_SEED=%d: %d faults in %d rounds and %v\n%s\nfull syncs of the master, by cause:\n%s\nwhat psyncd logged:\n%s\nwhat the checks met:\n%s",
		r.seed, r.faults, r.rounds, time.Since(r.began).Round(time.Second), table(r.byKind), table(r.ledger.byCause), table(r.ledger.decisions), table(r.ledger.judged))
}

func table(counts map[string]int) string {
	var text strings.Builder
	for _, key := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&text, "%6d  %s\n", counts[key], key)
	}
	return text.String()
}

// keepLogs saves the whole logs and all steps of a failed run.
func (r *run) keepLogs() {
	if !r.t.Failed() {
		return
	}
	dir, err := os.MkdirTemp("", fmt.Sprintf("psyncd-chaos-%d-", r.seed))
	files := map[string]string{"steps": strings.Join(r.steps, "\n") + "\n"}
	var names []string
	for _, n := range r.nodes() {
		files[n.name] = n.process.Log()
		names = append(names, fmt.Sprintf("%s is %s", n.name, n.process))
	}
	for name, text := range files {
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name+".log"), []byte(text), 0o600)
		}
	}
	if err != nil {
		r.t.Logf("cannot keep the logs: %v", err)
	}
	r.step("failed; the whole logs are in %s, where\n%s", dir, strings.Join(names, "\n"))
}

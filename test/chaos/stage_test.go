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

// stage is what the runs of both fleets have in common: the draws, the faults that last, and the record.
type stage struct {
	t     *testing.T
	seed  uint64
	rng   *rand.Rand
	only  *regexp.Regexp
	began time.Time
	// goal is the number of faults to reach, or 0 to go by the clock.
	goal uint64

	// busy holds the nodes and links that a fault has taken, and repairs end the faults.
	busy    map[any]bool
	repairs []func()
	witness *witness

	steps          []string
	rounds, faults int
	byKind, judged map[string]int
}

func newStage(t *testing.T) *stage {
	rig.NeedsPrograms(t)
	t.Parallel()
	seed := setting(t, "CHAOS_SEED", rand.Uint64N(1e9))
	t.Logf("CHAOS_SEED=%d", seed)
	only, err := regexp.Compile(os.Getenv("CHAOS_ONLY"))
	must(t, err)
	return &stage{
		t: t, seed: seed, rng: rand.New(rand.NewPCG(seed, 0)), only: only, goal: setting(t, "CHAOS_FAULTS", 0),
		busy: map[any]bool{}, byKind: map[string]int{}, judged: map[string]int{},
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

// progress is the share of the run that is over.
func (s *stage) progress() float64 {
	if s.goal > 0 {
		return float64(s.faults) / float64(s.goal)
	}
	return time.Since(s.began).Seconds() / defaultSpan.Seconds()
}

func (s *stage) count(kind string) {
	s.faults++
	s.byKind[kind]++
}

// linger lets the faults act for a while.
func (s *stage) linger() { time.Sleep(time.Duration(s.rng.IntN(80)) * time.Millisecond) }

// hold takes a node or link until its repair, which comes at a random later step.
func (s *stage) hold(what any, name string, repair func()) {
	s.busy[what] = true
	s.repairs = append(s.repairs, func() {
		s.step("repair %s", name)
		repair()
		delete(s.busy, what)
	})
}

func (s *stage) repairOne() {
	s.linger()
	i := s.rng.IntN(len(s.repairs))
	repair := s.repairs[i]
	s.repairs = slices.Delete(s.repairs, i, i+1)
	repair()
}

func (s *stage) repairAll() {
	for len(s.repairs) > 0 {
		s.repairOne()
	}
}

// require ends the run if a promise is broken.
func (s *stage) require(promise string, err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatalf("broken: %s: %v", promise, err)
	}
}

func (s *stage) step(format string, args ...any) {
	s.steps = append(s.steps, time.Now().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

// report is the first cleanup, so that it prints after the ends of the logs.
func (s *stage) report(more string) {
	if s.t.Failed() {
		const shown = 120
		s.t.Logf("CHAOS_SEED=%d failed in round %d. The last steps:\n%s", s.seed, s.rounds, strings.Join(s.steps[max(0, len(s.steps)-shown):], "\n"))
		return
	}
	s.t.Logf("CHAOS_SEED=%d: %d faults in %d rounds and %v\n%s\n%s\nwhat the checks met:\n%s",
		s.seed, s.faults, s.rounds, time.Since(s.began).Round(time.Second), table(s.byKind), more, table(s.judged))
}

func table(counts map[string]int) string {
	var text strings.Builder
	for _, key := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&text, "%6d  %s\n", counts[key], key)
	}
	return text.String()
}

// keepLogs saves the whole logs and all steps of a failed run.
func (s *stage) keepLogs(nodes []*node) {
	if !s.t.Failed() {
		return
	}
	dir, err := os.MkdirTemp("", fmt.Sprintf("psyncd-chaos-%d-", s.seed))
	files := map[string]string{"steps": strings.Join(s.steps, "\n") + "\n"}
	var names []string
	for _, n := range nodes {
		files[n.name] = n.process.Log()
		names = append(names, fmt.Sprintf("%s is %s", n.name, n.process))
	}
	for name, text := range files {
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name+".log"), []byte(text), 0o600)
		}
	}
	if err != nil {
		s.t.Logf("cannot keep the logs: %v", err)
	}
	s.step("failed; the whole logs are in %s, where\n%s", dir, strings.Join(names, "\n"))
}

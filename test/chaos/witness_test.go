package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/probe"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	probesAreTrue = "a replica that passes a probe has every write that was confirmed longer ago than the bound, and is not lost"
	probePassed   = "a probe passed"

	marksKey   = "marks"
	markEvery  = 20 * time.Millisecond
	probeEvery = 100 * time.Millisecond
	// probeTime keeps a frozen process from holding up the probes of the others.
	probeTime = 500 * time.Millisecond
)

// witness holds the probes against the replicas' data, and trusts no offset for that. It
// sets one bit after another on the origin, and notes when each was confirmed. After
// a probe has passed, it reads which of these marks the replica has.
type witness struct {
	t        *testing.T
	replicas map[*server]*redis.Client
	psyncds  []string
	// stopMarks and stopProbes wait for the end, and may be called again.
	stopMarks, stopProbes func()

	mu     sync.Mutex
	origin *redis.Client
	next   int64
	// marks are the confirmed ones that are not known to be lost, oldest first.
	marks     []mark
	sightings []sighting
}

type mark struct {
	bit       int64
	confirmed time.Time
}

func (m mark) in(bitmap string) bool {
	return m.bit/8 < int64(len(bitmap)) && bitmap[m.bit/8]&(0x80>>(m.bit%8)) != 0
}

// sighting is a probe that passed, and the marks that the replica had just after.
type sighting struct {
	replica, psyncd string
	asked           time.Time
	// bound is the tightest with which it would have passed.
	bound  time.Duration
	bitmap string
}

func newWitness(t *testing.T, origin *server, replicas []*server, psyncds ...string) *witness {
	w := &witness{t: t, replicas: map[*server]*redis.Client{}, psyncds: psyncds, stopMarks: func() {}, stopProbes: func() {}}
	for _, s := range replicas {
		opts := s.ClientOptions()
		opts.ContextTimeoutEnabled = true
		w.replicas[s] = rig.Client(t, opts)
	}
	w.follow(origin)
	t.Cleanup(func() {
		_ = w.origin.Close() // interrupts a write to a frozen server
		w.stopMarks()
		w.stopProbes()
	})
	return w
}

// follow moves the marks to a new origin.
func (w *witness) follow(origin *server) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.origin != nil {
		_ = w.origin.Close()
	}
	w.origin = redis.NewClient(origin.ClientOptions())
}

// start begins a round's marks and probes. Any psyncd may be asked about any replica.
func (w *witness) start(rng *rand.Rand) {
	w.stopMarks = repeat(markEvery, w.setMark)
	var probes []func()
	for s := range w.replicas {
		own := rand.New(rand.NewPCG(rng.Uint64(), 0))
		probes = append(probes, func() { w.probe(s, pick(own, w.psyncds...), pick(own, time.Second, 5*time.Second, time.Hour)) })
	}
	w.stopProbes = repeat(probeEvery, probes...)
}

func repeat(pause time.Duration, jobs ...func()) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, job := range jobs {
		running.Go(func() {
			for ctx.Err() == nil {
				job()
				select {
				case <-ctx.Done():
				case <-time.After(pause):
				}
			}
		})
	}
	return func() {
		cancel()
		running.Wait()
	}
}

func (w *witness) setMark() {
	w.mu.Lock()
	origin, bit := w.origin, w.next
	w.next++
	w.mu.Unlock()
	if origin.SetBit(context.Background(), marksKey, bit, 1).Err() == nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.marks = append(w.marks, mark{bit, time.Now()})
	}
}

func (w *witness) probe(s *server, psyncd string, bound time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), probeTime)
	defer cancel()
	logged, asked := logSize(s), time.Now()
	stale, err := probe.Probe{Replica: probe.Server{Addr: s.Addr}, Psyncd: probe.Server{Addr: psyncd}, MaxStale: bound}.Run(ctx)
	if err != nil {
		return
	}
	bitmap, err := w.replicas[s].Get(ctx, marksKey).Result()
	// A restart or a full sync since the probe may have taken it back, and either is logged.
	if err != nil && !errors.Is(err, redis.Nil) || logSize(s) != logged {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	// The answer is in whole milliseconds.
	w.sightings = append(w.sightings, sighting{s.name, psyncd, asked, min(bound, stale+time.Millisecond), bitmap})
}

func logSize(s *server) int64 {
	info, err := os.Stat(s.LogPath())
	if err != nil {
		return -1
	}
	return info.Size()
}

// forgetLost drops the marks that the origin does not have, and counts them. The marks must have stopped.
func (w *witness) forgetLost(origin *server) int {
	bitmap, _ := origin.Do("GETRANGE", marksKey, 0, -1).(string)
	w.mu.Lock()
	defer w.mu.Unlock()
	before := len(w.marks)
	w.marks = slices.DeleteFunc(w.marks, func(m mark) bool { return !m.in(bitmap) })
	return before - len(w.marks)
}

// judgeProbes ends a round's probes. LossesLast says that what the origin lost in the round stayed lost.
func (s *stage) judgeProbes(origin *server, lossesLast bool) error {
	w := s.witness
	w.stopProbes()
	w.forgetLost(origin)
	sightings := w.sightings
	if w.sightings = nil; !lossesLast {
		return nil
	}
	for _, seen := range sightings {
		s.judged[probePassed]++
		oldest := slices.IndexFunc(w.marks, func(m mark) bool { return !m.in(seen.bitmap) })
		if oldest < 0 {
			continue
		}
		switch age := seen.asked.Sub(w.marks[oldest].confirmed); {
		case age > seen.bound:
			return fmt.Errorf("at %s, psyncd %s put %s within %v, but it lacked mark %d, which was confirmed %v before",
				seen.asked.Format("15:04:05.000"), seen.psyncd, seen.replica, seen.bound, w.marks[oldest].bit, age.Round(time.Millisecond))
		case age > 0:
			s.judged["a probe passed a replica that was behind, but within the bound"]++
		}
	}
	return nil
}

// requireProbes keeps a probe that never passes from looking truthful.
func (s *stage) requireProbes() {
	if s.judged[probePassed] == 0 {
		s.t.Fatal("no probe has passed in the whole run")
	}
}

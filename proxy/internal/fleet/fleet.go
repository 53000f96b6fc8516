// Package fleet decides which replicas are offered to applications: this
// psyncd's own, its peers', and those of the tiers below.
package fleet

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/downlink"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// DefaultName is the master's name if nothing gives another.
	DefaultName = "mymaster"

	judgeEvery = 100 * time.Millisecond
	// Without applications, only the status and other psyncd wait for a verdict.
	judgeIdlyEvery = 250 * time.Millisecond
	// While no application depends on any tier, the pause between two rounds grows by
	// restPerUnfit for each replica that cannot be offered, up to longestRest. So
	// thousands that wait for a snapshot cost little.
	restPerUnfit, longestRest = time.Millisecond, 2 * time.Second

	keptDepartures = 50
)

// Config is the operator's part in a Fleet.
type Config struct {
	RunID string
	// Port is that of the replicas' listener, by which a parent names this psyncd.
	Port int
	// Name is the master's. If it is empty, the parent's is used.
	Name string
	// SentinelAddr and ReadAddr are the bound addresses of those listeners, or empty.
	SentinelAddr, ReadAddr string
	// MaxStale is --max-stale or 0.
	MaxStale time.Duration
	// Peers may include this psyncd.
	Peers []string
}

func (c Config) serves() bool { return c.SentinelAddr != "" || c.ReadAddr != "" }

// Needs is what a Fleet works with.
type Needs struct {
	Store interface {
		uplink.Notes
		State() backlog.State
	}
	Link interface {
		State() uplink.State
		Chain() []string
		Staleness(offset replstream.Offset) time.Duration
		Traffic() *wire.Traffic
	}
	Target interface {
		Master() (string, context.Context, error)
	}
	Roster interface {
		Standings() []downlink.Standing
		TakeKeptOut() []downlink.Standing
	}
	Dialer *remote.Dialer
	Log    zerolog.Logger
}

// View is the fleet at one moment. It never changes.
type View struct {
	// Name and Origin are the master's. Origin is empty while it is unknown.
	Name, Origin string
	// OriginTerm ends when Origin changes, or a replica is offered after none was.
	OriginTerm context.Context
	// Replicas are the offered ones, and Sentinels the peers that answer as one. Both are sorted by address.
	Replicas  []Replica
	Sentinels []Sentinel
	// Outdated is closed when a later View names other servers.
	Outdated <-chan struct{}

	reads status.Reads
	// report is what other psyncd are told, as of at.
	report report
	at     time.Time
}

// Replica is one that is offered.
type Replica struct {
	Addr   string
	Offset replstream.Offset
	// Term ends when it stops being offered.
	Term context.Context
}

// Sentinel is a peer's Sentinel listener.
type Sentinel struct{ Addr, RunID string }

// Fleet keeps the View up to date. Its locks are taken in the order drainMu, judgeMu, mu.
type Fleet struct {
	Needs
	cfg  Config
	view atomic.Pointer[View]
	// learned wakes noteAbove, which saves the field above in the store.
	learned wait.Bell

	// drainMu orders drains with the notes that record them.
	drainMu sync.Mutex

	// mu guards what comes in between two verdicts.
	mu       sync.Mutex
	drained  []string
	children map[string]*heard
	peers    map[string]*heard
	parent   *heard
	above    above
	probes   map[string]*probe
	// wantedAt is when another psyncd last said that applications depend on our answers.
	wantedAt time.Time

	// judgeMu guards what one verdict hands to the next.
	judgeMu  sync.Mutex
	members  map[string]*member
	unlinked map[string]*unlinked
	// linked are the replicas that had a link in the last round, if that was during an outage.
	linked        map[string]downlink.Standing
	horizon       horizon
	id            replstream.ID
	idSince       time.Time
	left          []status.Departure
	withdrawals   map[string]int64
	hadReplicas   bool
	desertedSince time.Time
	outdated      chan struct{}
	endOriginTerm context.CancelFunc
	// Each round uses these again, since with thousands of replicas they would be most of psyncd's garbage.
	candidates map[string]candidate
	currentAt  map[replstream.Offset]time.Time
}

// New returns a Fleet that offers nothing until Run.
func New(cfg Config, needs Needs) *Fleet {
	f := &Fleet{
		Needs: needs, cfg: cfg, children: map[string]*heard{}, peers: map[string]*heard{}, probes: map[string]*probe{},
		members: map[string]*member{}, unlinked: map[string]*unlinked{}, withdrawals: map[string]int64{}, learned: wait.NewBell(),
		candidates: map[string]candidate{}, currentAt: map[replstream.Offset]time.Time{},
	}
	f.recallDrains()
	f.recallAbove()
	f.judge()
	return f
}

// Run keeps judging, and talking to other psyncd, until ctx ends.
func (f *Fleet) Run(ctx context.Context) {
	var jobs sync.WaitGroup
	defer jobs.Wait()
	jobs.Go(func() { f.followUpstream(ctx) })
	jobs.Go(func() { f.noteAbove(ctx) })
	for _, addr := range f.cfg.Peers {
		jobs.Go(func() { f.followPeer(ctx, addr) })
	}
	for unfit := 0; wait.Pause(ctx, f.untilNextRound(unfit), nil); {
		watched := f.judge()
		f.startProbes(ctx, &jobs, watched)
		f.startChecks(ctx, &jobs)
		unfit = len(f.View().reads.Replicas) - len(watched)
	}
}

func (f *Fleet) untilNextRound(unfit int) time.Duration {
	switch {
	case f.cfg.serves():
		return judgeEvery
	case f.View().report.Wanted:
		return judgeIdlyEvery
	}
	return min(max(time.Duration(unfit)*restPerUnfit, judgeIdlyEvery), longestRest)
}

// View returns the latest.
func (f *Fleet) View() *View { return f.view.Load() }

// Status describes the latest View, without the read listener's connections.
func (f *Fleet) Status() status.Reads {
	reads := f.View().reads
	reads.Replicas = slices.Clone(reads.Replicas)
	return reads
}

// publish needs judgeMu.
func (f *Fleet) publish(next *View) {
	last := f.View()
	if last == nil || last.Origin != next.Origin || (len(last.Replicas) == 0 && len(next.Replicas) > 0) {
		if last != nil {
			defer f.endOriginTerm()
		}
		next.OriginTerm, f.endOriginTerm = context.WithCancel(context.Background())
	} else {
		next.OriginTerm = last.OriginTerm
	}
	if last == nil || last.Name != next.Name || last.Origin != next.Origin || !slices.Equal(last.Sentinels, next.Sentinels) ||
		!slices.EqualFunc(last.Replicas, next.Replicas, func(a, b Replica) bool { return a.Addr == b.Addr }) {
		if last != nil {
			defer close(f.outdated)
		}
		f.outdated = make(chan struct{})
	}
	next.Outdated = f.outdated

	r := &next.reads
	r.SentinelListen, r.ReadListen, r.Name, r.Origin = f.cfg.SentinelAddr, f.cfg.ReadAddr, next.Name, next.Origin
	r.Offered, r.DesertedSince = len(next.Replicas), f.desertedSince
	r.Left, r.Withdrawals = append([]status.Departure{}, f.left...), maps.Clone(f.withdrawals)
	f.view.Store(next)
}

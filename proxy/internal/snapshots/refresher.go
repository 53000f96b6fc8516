// Package snapshots gets newer snapshots while the link streams on. It knows who
// wants one, the sources, and the one Gate for every fork of the origin.
package snapshots

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/barrier"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

const aheadCheckEvery = 100 * time.Millisecond

// Config is the operator's part in a Refresher.
type Config struct {
	// MaxReplay returns the longest replay that a new replica should get.
	MaxReplay     func(backlog.State) int64
	RestoreWindow time.Duration
}

// Needs is what a Refresher and its sources work with.
type Needs struct {
	Store    Store
	Link     Link
	Gate     *Gate
	Barriers *barrier.Index
	Journal  *journal.Journal
	// Changed is fired when the link's state, the history or the snapshot has changed.
	Changed *wait.Signal
}

// Store is where snapshots go.
type Store interface {
	State() backlog.State
	Fits(size int64) error
	Receive(at replstream.Position, size int64) (*backlog.Incoming, error)
	FitsBeside(size int64) error
	ReceiveBeside(at replstream.Position, size int64) (*backlog.Incoming, error)
	Full(stream bool) (*backlog.Reader, error)
	Note(key string) string
	SetNote(key, value string) error
}

// Link is the connection to the upstream.
type Link interface {
	State() uplink.State
	// Chain is our id and those of every psyncd above us.
	Chain() []string
	// Term ends when the master's address changes.
	Term() context.Context
	Resync()
}

// Refresher takes one snapshot at a time, for all who wait.
type Refresher struct {
	Needs
	cfg     Config
	sources []Source
	started time.Time
	wake    wait.Bell
	// Only Run's goroutine uses these. Until retryAt, nothing but the resting origin is left to try.
	damageSeen int64
	older      olderRefreshes
	retryAt    time.Time

	mu         sync.Mutex
	tickets    []*Ticket
	askingPeer bool
}

// New returns a Refresher that tries the sources in order.
func New(cfg Config, needs Needs, sources []Source) *Refresher {
	return &Refresher{Needs: needs, cfg: cfg, sources: sources, started: time.Now(), wake: wait.NewBell()}
}

var (
	errNewMaster = errors.New("the master has changed meanwhile")
	errNoSource  = errors.New("no source has a snapshot to offer")
	errResting   = errors.New("the origin is resting after a fork")
	// errOvertaken ends a refresh whose cause has changed. It is no failure: due decides anew.
	errOvertaken = errors.New("the refresh was overtaken")
)

// Ask files a Demand. Withdraw the Ticket when no longer waiting.
func (f *Refresher) Ask(d Demand) *Ticket {
	t := &Ticket{demand: d, Done: make(chan struct{})}
	f.mu.Lock()
	defer f.mu.Unlock()
	if d.ForPeer && !f.servesPeers() {
		t.Err = errOnlyOriginLeft
		close(t.Done)
		return t
	}
	f.tickets = append(f.tickets, t)
	f.wake.Ring()
	return t
}

// Withdraw takes a Ticket back.
func (f *Refresher) Withdraw(t *Ticket) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.tickets = slices.DeleteFunc(f.tickets, func(other *Ticket) bool { return other == t })
}

// Request starts a refresh for the operator, who does not wait for it.
func (f *Refresher) Request() error {
	state := f.Store.State()
	if err := f.blocked(state); err != nil {
		return err
	}
	f.Ask(Demand{Motive: Operator, AtLeast: state.End, ID: state.ID})
	return nil
}

// Outcome tells how a replica fared after a full sync.
func (f *Refresher) Outcome(caughtUp bool) { f.Gate.used(caughtUp) }

// ListsOrigin reports whether the origin is among the sources.
func (f *Refresher) ListsOrigin() bool { return slices.ContainsFunc(f.sources, Source.isOrigin) }

// sparesOrigin reports whether there is a source other than the origin.
func (f *Refresher) sparesOrigin() bool {
	return slices.ContainsFunc(f.sources, func(s Source) bool { return !s.isOrigin() })
}

// Run refreshes whenever one is due, until ctx ends.
func (f *Refresher) Run(ctx context.Context) {
	idle := time.Second
	if f.sparesOrigin() {
		idle = aheadCheckEvery
	}
	for changes := f.Changed.Watch(); changes.Wait(ctx, f.untilNextLook(idle), f.wake); {
		d, served, ok := f.due(time.Now(), f.Store.State())
		if !ok {
			continue
		}
		d.ForPeer = len(served) > 0 && !slices.ContainsFunc(served, func(t *Ticket) bool { return !t.demand.ForPeer })
		switch err := f.refresh(ctx, d, served); {
		case errors.Is(err, errNoSource) && len(served) == 0 && d.Motive == AheadOfNeed:
			continue // nothing was tried, and nothing has changed
		case errors.Is(err, errResting):
			f.awaitRest(d)
		case !errors.Is(err, errOvertaken):
			f.retryAt = time.Time{}
			f.refreshed(d, err)
			f.mu.Lock()
			f.answer(func(t *Ticket) (bool, error) { return slices.Contains(served, t), err })
			f.mu.Unlock()
		}
		f.Changed.Fire()
	}
}

func (f *Refresher) untilNextLook(idle time.Duration) time.Duration {
	if left := time.Until(f.retryAt); left > 0 {
		return min(idle, left)
	}
	return idle
}

// awaitRest leaves the tickets for the origin's next fork. The other sources get
// a few more tries during a long rest.
func (f *Refresher) awaitRest(d Demand) {
	rest := f.Gate.rest(d.Motive)
	if f.retryAt.IsZero() {
		f.Journal.Log.Info().Stringer("for", rest.Round(time.Millisecond)).Stringer("reason", d.Motive).
			Msg("the origin rests after a fork; all who ask meanwhile share the next")
	}
	f.retryAt = time.Now().Add(min(rest, max(rest/4, sourcePatience)))
}

// releaseOptional sends those who can do with the stored snapshot on their way.
func (f *Refresher) releaseOptional() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.answer(func(t *Ticket) (bool, error) { return t.demand.optional(), remote.ErrStalled })
}

// awaited reports whether someone still waits for d, or for as weighty a refresh.
func (f *Refresher) awaited(d Demand, served []*Ticket) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return d.Motive == RestoreWindow ||
		slices.ContainsFunc(f.tickets, func(t *Ticket) bool { return t.demand.Motive >= d.Motive || slices.Contains(served, t) })
}

// answer needs mu. It closes the tickets for which verdict has one.
func (f *Refresher) answer(verdict func(*Ticket) (answered bool, err error)) {
	f.tickets = slices.DeleteFunc(f.tickets, func(t *Ticket) bool {
		answered, err := verdict(t)
		if answered {
			t.Err = err
			close(t.Done)
		}
		return answered
	})
}

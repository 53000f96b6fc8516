package proxy

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/replstream"
)

const (
	preferAtMostEvery = 5 * time.Minute
	refreshCheckEvery = 100 * time.Millisecond
)

// motive is why a snapshot is wanted, in rising order of weight.
type motive int

const (
	aheadOfNeed motive = iota
	longReplay
	restoreWindow
	noSnapshot
	backup
	operator
)

func (m motive) String() string {
	return [...]string{"ahead_of_need", "long_replay", "restore_window", "no_snapshot", "backup", "operator"}[m]
}

// demand is a wish for a snapshot at an offset or later.
type demand struct {
	motive  motive
	atLeast replstream.Offset
	// id is the history that atLeast counts in.
	id replstream.ID
	// originOnly says that no other source is known to be current.
	originOnly bool
	// refusable says that the asker is better off with an error than with a long
	// wait. A child, for one, runs no other refresh meanwhile.
	refusable bool
}

// fresh says that only a refresh that begins after the demand will do.
func (d demand) fresh() bool { return d.motive >= backup }

// ticket is a demand that someone waits for.
type ticket struct {
	demand
	done chan struct{}
	err  error // set before done is closed
}

// refresher takes one snapshot at a time, for all who wait.
type refresher struct {
	s    *Server
	wake bell

	mu      sync.Mutex
	tickets []*ticket
	// failed backs off after errors; wasted, when replicas were dropped before they
	// caught up and so came back for another snapshot, or the disk spoils what it is given.
	failed, wasted policy.Backoff
	// failedAhead is apart from failed, since such a refresh leaves the origin untried.
	failedAhead policy.Backoff
	lastErr     error
	lastRun     time.Time
	damageSeen  int64

	// tooLarge, by source, is only for the goroutine that refreshes.
	tooLarge map[string]policy.Oversize
}

func newRefresher(s *Server) *refresher {
	backoff := policy.Backoff{First: time.Second, Longest: 5 * time.Minute}
	return &refresher{s: s, wake: newBell(), failed: backoff, wasted: backoff, failedAhead: backoff, tooLarge: map[string]policy.Oversize{}}
}

var (
	errRanRecently = errors.New("a refresh ran less than five minutes ago")
	errNewMaster   = errors.New("the master has changed meanwhile")
	// errOvertaken ends a refresh whose cause has changed. It is no failure: due decides anew.
	errOvertaken = errors.New("the refresh was overtaken")
)

// ask files a demand. Withdraw the ticket when no longer waiting.
func (f *refresher) ask(d demand) *ticket {
	t := &ticket{demand: d, done: make(chan struct{})}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.tickets = append(f.tickets, t)
	f.wake.ring()
	return t
}

// request starts a refresh for the operator, who does not wait for it.
func (f *refresher) request() error {
	state := f.s.store.State()
	if err := f.blocked(state); err != nil {
		return err
	}
	f.ask(demand{motive: operator, atLeast: state.End, id: state.ID})
	return nil
}

func (f *refresher) withdraw(t *ticket) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.tickets = slices.DeleteFunc(f.tickets, func(other *ticket) bool { return other == t })
}

// awaited reports whether someone still waits for d, or for as weighty a refresh.
func (f *refresher) awaited(d demand, served []*ticket) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return d.motive == restoreWindow ||
		slices.ContainsFunc(f.tickets, func(t *ticket) bool { return t.motive >= d.motive || slices.Contains(served, t) })
}

// settle needs mu. It closes the tickets for which verdict has one.
func (f *refresher) settle(verdict func(*ticket) (settled bool, err error)) {
	f.tickets = slices.DeleteFunc(f.tickets, func(t *ticket) bool {
		settled, err := verdict(t)
		if settled {
			t.err = err
			close(t.done)
		}
		return settled
	})
}

// outcome tells how a replica fared after a full sync.
func (f *refresher) outcome(caughtUp bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if caughtUp {
		f.wasted.Reset()
	} else {
		f.waste(time.Now())
	}
}

// waste needs mu. All that goes wrong within one pause counts once.
func (f *refresher) waste(now time.Time) {
	if f.wasted.Left(now) == 0 {
		f.wasted.Fail(now)
	}
}

// linkUp ends a backoff that the link's absence has run up.
func (f *refresher) linkUp() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if errors.Is(f.lastErr, errLinkDown) {
		f.failed.Reset()
		f.wake.ring()
	}
}

func (f *refresher) run(ctx context.Context) {
	idle := time.Second
	if f.hasOwnSource() {
		idle = refreshCheckEvery
	}
	for pause(ctx, idle, f.wake) {
		d, served, ok := f.due(time.Now(), f.s.store.State())
		if !ok {
			continue
		}
		if err := f.refresh(ctx, d, served); !errors.Is(err, errOvertaken) {
			f.finish(d, served, err)
		}
		f.s.changed.fire()
		f.wake.ring()
	}
}

func (f *refresher) hasOwnSource() bool {
	return slices.ContainsFunc(f.s.cfg.SnapshotFrom, func(source string) bool { return source != SourceOrigin })
}

// due settles the tickets that need no refresh or will get none, and merges the rest.
func (f *refresher) due(now time.Time, state backlog.State) (merged demand, served []*ticket, ok bool) {
	blocked := f.blocked(state)
	f.mu.Lock()
	defer f.mu.Unlock()
	if state.DamagedFiles > f.damageSeen && state.Snapshot == nil {
		f.waste(now)
	}
	f.damageSeen = state.DamagedFiles
	if blocked == nil && f.failed.Left(now) > 0 {
		blocked = fmt.Errorf("the last refresh failed: %w", f.lastErr)
	}
	f.settle(func(t *ticket) (bool, error) {
		if t.id != state.ID {
			if t.refusable {
				return true, errNewMaster
			}
			t.id, t.atLeast = state.ID, min(t.atLeast, state.End)
		}
		switch {
		case !t.fresh() && state.Snapshot != nil && state.Snapshot.Offset >= t.atLeast:
			return true, nil
		case t.motive == longReplay && !f.lastRun.IsZero() && now.Sub(f.lastRun) < preferAtMostEvery:
			return true, errRanRecently
		}
		return blocked != nil && (t.refusable || t.motive == longReplay), blocked
	})
	for _, t := range f.tickets {
		if t.motive == operator || (blocked == nil && (t.motive != noSnapshot || f.wasted.Left(now) == 0)) {
			merged = demand{
				motive: max(merged.motive, t.motive), atLeast: max(merged.atLeast, t.atLeast), id: state.ID,
				originOnly: merged.originOnly || t.originOnly,
			}
			served = append(served, t)
		}
	}
	if ok = len(served) > 0; !ok && blocked == nil {
		merged, ok = f.unasked(now, state)
	}
	return merged, served, ok
}

// blocked returns why a refresh would be in vain.
func (f *refresher) blocked(state backlog.State) error {
	switch {
	case state.ID == "":
		return errors.New("there is no history yet")
	case state.Failure != nil:
		return state.Failure
	case f.s.link.current().name != status.LinkUp && !f.hasOwnSource():
		return errLinkDown
	}
	return nil
}

// unasked needs mu. It returns a refresh that nobody waits for yet.
func (f *refresher) unasked(now time.Time, state backlog.State) (demand, bool) {
	snapshot, window := state.Snapshot, f.s.cfg.RestoreWindow
	moved := snapshot == nil || snapshot.Offset < state.End
	if window > 0 && moved && now.Sub(f.lastRun) >= window && (snapshot == nil || now.Sub(snapshot.Taken) >= window) {
		return demand{motive: restoreWindow, atLeast: state.End, id: state.ID}, true
	}
	if !f.hasOwnSource() || f.failedAhead.Left(now) > 0 || (snapshot == nil && f.wasted.Left(now) > 0) {
		return demand{}, false
	}
	// Early enough that the stream still fits beside the old snapshot and the new.
	due := replstream.Offset(min(f.s.maxReplay(state)/2, max((state.Budget-2*state.SnapshotSize)/4, state.Budget/16)))
	return demand{motive: aheadOfNeed, atLeast: max(state.End-due/2, state.Start), id: state.ID}, snapshot == nil || state.End-snapshot.Offset > due
}

func (f *refresher) finish(d demand, served []*ticket, err error) {
	now := time.Now()
	f.mu.Lock()
	defer f.mu.Unlock()
	if d.motive != aheadOfNeed && !errors.Is(err, errLinkDown) {
		f.lastRun = now
	}
	switch {
	case err == nil:
		f.failed.Reset()
		f.failedAhead.Reset()
	case d.motive == aheadOfNeed:
		f.failedAhead.Fail(now)
	default:
		f.lastErr = err
		f.failed.Fail(now)
	}
	f.settle(func(t *ticket) (bool, error) { return slices.Contains(served, t), err })
}

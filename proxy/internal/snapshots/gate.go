package snapshots

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// preferAtMostEvery spaces out the refreshes that only spare a replica a long replay.
	preferAtMostEvery = 5 * time.Minute
	// After a fork the origin rests restTimes as long as the snapshot took, and at least leastRest.
	restTimes = 3
	leastRest = 2 * time.Second
)

// linkSource stands for the link among the sources whose snapshots were too large.
const linkSource = ""

var errRanRecently = errors.New("a refresh ran less than five minutes ago")

// Gate is the one owner of the decision whether a snapshot may be taken now. The
// link and the Refresher ask it before, and tell it afterwards. Its lock is
// taken last, and never held over a call.
type Gate struct {
	// fits returns an error if the store has no room for a snapshot of that size.
	fits func(size int64) error

	mu sync.Mutex
	// brake spaces out the link's full syncs; braked is why it was last tightened.
	brake  policy.Brake
	braked error
	// tooLarge is, by source, the last snapshot that did not fit the budget.
	tooLarge map[string]policy.Oversize
	// failed backs off after errors. failedAhead is apart from it, since a refresh
	// ahead of need leaves the origin untried.
	failed, failedAhead policy.Backoff
	lastErr             error
	// wasted backs off when snapshots are taken in vain: replicas were dropped
	// before they caught up and came back for another, or the disk spoiled one.
	wasted  policy.Backoff
	lastRun time.Time
	// restUntil is when the origin may fork for a refresh again.
	restUntil time.Time
	// served counts the full syncs that replicas have finished.
	served int64
	// shunNewerUntil is when a replica may again give a newer RDB version than the origin's.
	shunNewerUntil time.Time
}

// NewGate returns an open Gate.
func NewGate(fits func(size int64) error) *Gate {
	backoff := policy.Backoff{First: time.Second, Longest: 5 * time.Minute}
	return &Gate{
		fits: fits, brake: policy.NewBrake(), tooLarge: map[string]policy.Oversize{},
		failed: backoff, failedAhead: backoff, wasted: backoff,
	}
}

// AllowFullSync returns why the link must wait: its full sync would likely be in vain.
func (g *Gate) AllowFullSync(upstream replstream.Info) error {
	g.mu.Lock()
	left, braked := g.brake.Left(upstream.ID, time.Now()), g.braked
	g.mu.Unlock()
	if err := g.stillTooLarge(linkSource, upstream); err != nil || left == 0 {
		return err
	}
	return fmt.Errorf("pausing before another full sync, since the last one was followed by: %w", braked)
}

// FullSyncEnded notes how the link's snapshot arrived.
func (g *Gate) FullSyncEnded(upstream *remote.Conn, err error) {
	g.received(linkSource, upstream.Info, err)
	g.forked(upstream.Fork(err))
}

// forked begins the origin's rest, if it did fork.
func (g *Gate) forked(took time.Duration, forked bool) {
	if !forked {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.restUntil = time.Now().Add(max(restTimes*took, leastRest))
}

// rest is how long a refresh for that motive must leave the origin alone.
func (g *Gate) rest(motive Motive) time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if motive == Operator {
		return 0
	}
	return max(time.Until(g.restUntil), 0)
}

// LinkEnded notes whether a connection was worth the full sync that it began with.
func (g *Gate) LinkEnded(a policy.Attempt, why error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.brake.Record(a) {
		g.braked = why
	}
}

// NewMaster forgets what the link has learned of the old one.
func (g *Gate) NewMaster() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.brake, g.restUntil = policy.NewBrake(), time.Time{}
	delete(g.tooLarge, linkSource)
}

// stillTooLarge returns the error of a source's last snapshot, if its next would not fit either.
func (g *Gate) stillTooLarge(source string, info replstream.Info) error {
	g.mu.Lock()
	last := g.tooLarge[source]
	g.mu.Unlock()
	if last.BudgetError != nil && g.fits(last.Guess(info.Memory)) != nil {
		return last.BudgetError
	}
	return nil
}

func (g *Gate) received(source string, info replstream.Info, err error) {
	last := policy.Oversize{Memory: info.Memory}
	errors.As(err, &last.BudgetError)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.tooLarge[source] = last; last.BudgetError == nil {
		delete(g.tooLarge, source) // replicas come and go
	}
}

// standing is the Gate's answer to all who want a refresh at one moment.
type standing struct {
	// backingOff is set while a failure puts off every refresh but the operator's.
	backingOff error
	// wasteful and failingAhead put off those for NoSnapshot and AheadOfNeed.
	wasteful, failingAhead bool
	// sinceLast is the time since the last refresh that was not ahead of need.
	sinceLast time.Duration
}

func (g *Gate) standing(now time.Time, linkUp bool) standing {
	g.mu.Lock()
	defer g.mu.Unlock()
	if linkUp && errors.Is(g.lastErr, uplink.ErrDown) {
		g.failed.Reset() // the link's absence ran it up
		g.lastErr = nil
	}
	s := standing{wasteful: g.wasted.Left(now) > 0, failingAhead: g.failedAhead.Left(now) > 0, sinceLast: now.Sub(g.lastRun)}
	if g.failed.Left(now) > 0 {
		s.backingOff = fmt.Errorf("the last refresh failed: %w", g.lastErr)
	}
	return s
}

func (g *Gate) refreshed(motive Motive, err error) {
	now := time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	if motive != AheadOfNeed && !errors.Is(err, uplink.ErrDown) {
		g.lastRun = now
	}
	switch {
	case err == nil:
		g.failed.Reset()
		g.failedAhead.Reset()
	case motive == AheadOfNeed && errors.Is(err, errNoReplica):
		// Each replica has a backoff of its own, so that a new one is tried at once.
	case motive == AheadOfNeed:
		g.failedAhead.Fail(now)
	case errors.Is(err, backlog.ErrNoRoomBeside):
		// That says nothing against a refresh that somebody needs.
	default:
		g.lastErr = err
		g.failed.Fail(now)
	}
}

// used notes whether a snapshot did what it was taken for. All that goes wrong
// within one pause counts once.
func (g *Gate) used(well bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if now := time.Now(); well {
		g.wasted.Reset()
		g.served++
	} else if g.wasted.Left(now) == 0 {
		g.wasted.Fail(now)
	}
}

func (g *Gate) joined() int64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.served
}

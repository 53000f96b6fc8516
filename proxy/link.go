package proxy

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// repeatLogEvery keeps a lasting failure in the log without filling it.
const repeatLogEvery = time.Minute

var errResync = errors.New("a fresh snapshot is needed, and the upstream has only SYNC to give one")

// link is the one connection that feeds the store, and the store's writer.
type link struct {
	s *Server
	// traffic is the link's own; refreshTraffic, that of second connections.
	traffic, refreshTraffic wire.Traffic
	// retry cuts a backoff short; ack has the acknowledger look again.
	retry, ack bell
	acked      atomic.Int64
	// ackOwed is the offset up to which a GETACK waits for our replicas.
	ackOwed atomic.Int64

	mu    sync.Mutex
	state linkState
	drop  context.CancelCauseFunc
	// chain is our id and those of every psyncd above us.
	chain    []string
	accepted bool

	// Only the link's goroutine uses what follows.
	reconnect policy.Backoff
	this      policy.Attempt
	brake     policy.Brake
	// braked is why the attempt that last tightened the brake ended.
	braked      error
	tooLarge    policy.Oversize
	behindSince time.Time
	noRewind    bool
	warned      map[string]bool
	logged      struct {
		text string
		at   time.Time
	}
}

type linkState struct {
	name               string
	addr               string
	since              time.Time
	err                error
	legacy, compressed bool
}

func newLink(s *Server) *link {
	return &link{
		s: s, retry: newBell(), ack: newBell(), chain: []string{s.nodeID()}, warned: map[string]bool{},
		state:     linkState{name: status.LinkDown, since: s.started},
		reconnect: policy.Backoff{First: 50 * time.Millisecond, Longest: 2 * time.Second},
		brake:     policy.NewBrake(),
	}
}

// current is the link's state with regard to the master that it should be on.
func (l *link) current() linkState {
	addr, _, _ := l.s.follower.master()
	l.mu.Lock()
	state := l.state
	l.mu.Unlock()
	if state.name == status.LinkUp && state.addr != addr {
		state.name, state.since = status.LinkConnecting, time.Now()
	}
	if state.addr = addr; state.name != status.LinkUp && state.name != status.LinkSyncing && l.held() != "" {
		state.name = status.LinkHeld
	}
	return state
}

func (l *link) update(change func(*linkState)) {
	l.mu.Lock()
	wasUp := l.state.name == status.LinkUp
	change(&l.state)
	if wasUp != (l.state.name == status.LinkUp) {
		l.state.since = time.Now()
	}
	l.mu.Unlock()
	l.s.changed.fire()
}

// restart ends the present connection.
func (l *link) restart(why error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.drop != nil {
		l.drop(why)
	}
}

func (l *link) run(ctx context.Context) {
	for last := ""; ctx.Err() == nil; {
		addr, term, err := l.s.follower.master()
		if addr != last {
			last = addr
			l.forgive()
			l.setChain(nil)
		}
		l.this = policy.Attempt{Began: time.Now()}
		termCtx, cancel := context.WithCancelCause(ctx)
		unwatch := context.AfterFunc(term, func() { cancel(errMasterChanged) })
		if err == nil {
			err = l.attempt(termCtx, addr)
		}
		wait := l.ended(ctx, addr, err)
		pause(termCtx, wait, l.retry)
		unwatch()
		cancel(nil)
	}
}

// forgive forgets what earlier attempts have taught.
func (l *link) forgive() {
	l.reconnect.Reset()
	l.brake, l.tooLarge, l.behindSince, l.noRewind = policy.NewBrake(), policy.Oversize{}, time.Time{}, false
}

// ended records why an attempt is over, and returns the time until the next.
func (l *link) ended(ctx context.Context, addr string, err error) time.Duration {
	now := time.Now()
	wasUp := !l.this.Up.IsZero()
	l.this.Ended = now
	if !errors.Is(err, errHeld) && !errors.Is(err, errResync) && l.brake.Record(l.this) {
		l.braked = err
	}
	if l.this.Lasted() >= policy.StableAfter {
		l.reconnect.Reset()
	}
	l.reconnect.Fail(now)
	wait := l.reconnect.Left(now)
	l.update(func(state *linkState) { state.name, state.err = status.LinkDown, err })

	quiet := ctx.Err() != nil || errors.Is(err, errLocating) || errors.Is(err, errMasterChanged)
	if text := err.Error(); !quiet && (wasUp || l.this.Synced != "" || text != l.logged.text || now.Sub(l.logged.at) > repeatLogEvery) {
		l.logged.text, l.logged.at = text, now
		message := "cannot sync with the upstream"
		if wasUp {
			message = "upstream link lost"
		}
		l.s.log.Warn().Str("upstream", addr).Err(err).Int64("offset", int64(l.s.store.Written())).
			Stringer("retry_in", wait.Round(time.Millisecond)).Msg(message)
	}
	return wait
}

// attempt runs one connection to its end, and returns why it ended.
func (l *link) attempt(ctx context.Context, addr string) (err error) {
	ctx, drop := context.WithCancelCause(ctx)
	defer func() {
		if cause := context.Cause(ctx); cause != nil {
			err = cause // the error is only that of the closed socket
		}
		drop(nil)
	}()
	l.mu.Lock()
	l.drop = drop
	l.mu.Unlock()

	if err := l.s.store.Prepare(); err != nil {
		return err
	}
	l.update(func(state *linkState) { state.name, state.addr = status.LinkConnecting, addr })
	u, err := connect(ctx, l.s.cfg, l.s.access.Load(), addr, &l.traffic)
	if err != nil {
		return err
	}
	defer u.Close()
	if l.s.inChain(u.Chain) {
		l.setChain(nil)
		return errLoop
	}
	l.setChain(u.Chain)
	if u.noInfo != nil {
		l.warnOnce(noInfoWarning)
	}
	start, err := l.negotiate(u)
	if err != nil {
		return err
	}
	l.this.Up, l.behindSince, l.noRewind = time.Now(), time.Time{}, false
	l.s.refresher.linkUp()
	l.release()
	l.s.follower.linked(addr, u.RemoteAddr())
	l.update(func(state *linkState) {
		*state = linkState{name: status.LinkUp, addr: addr, legacy: start.legacy, compressed: u.Zstd}
	})
	return l.stream(ctx, drop, u, start)
}

var errLoop = errors.New("replication loop: the upstream is this psyncd, or is fed by it; point one of them at the origin")

func (l *link) warnOnce(warning string) {
	if !l.warned[warning] {
		l.warned[warning] = true
		l.s.log.Warn().Msg(warning)
	}
}

func (l *link) currentChain() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.chain
}

// setChain also has every psyncd below us reconnect, so that none holds a stale chain.
func (l *link) setChain(above []string) {
	chain := append([]string{l.s.nodeID()}, above...)
	l.mu.Lock()
	same := slices.Equal(chain, l.chain)
	l.chain = chain
	l.mu.Unlock()
	if same {
		return
	}
	for _, r := range l.s.replicas.all() {
		if r.offer.Psyncd && !r.backup {
			r.chainChanged()
		}
	}
}

// offset asks the upstream, on a connection of its own, where its stream stands
// now. Exact says that it is a master that told us; a replica's offset is only a
// lower bound.
func (l *link) offset(ctx context.Context) (offset replstream.Offset, exact bool, err error) {
	state, ours := l.current(), l.s.store.State()
	if state.name != status.LinkUp {
		return 0, false, errLinkDown
	}
	u, err := connect(ctx, l.s.cfg, l.s.access.Load(), state.addr, new(wire.Traffic))
	if err != nil {
		return 0, false, err
	}
	defer u.Close()
	switch {
	case u.info.Replica && !u.info.LinkUp:
		return 0, false, errors.New("the upstream's own link is down")
	case u.info.ID != ours.ID:
		return ours.End, false, errNoOffset
	}
	return u.info.Offset, !u.info.Replica, nil
}

var (
	errLinkDown = errors.New("the link to the upstream is down")
	errNoOffset = errors.New("the upstream does not tell its offset, so only its own snapshot is known to be current; grant +info, or list origin in --snapshot-from")
)

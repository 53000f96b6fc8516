package uplink

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
)

// repeatLogEvery keeps a lasting failure in the log without filling it.
const repeatLogEvery = time.Minute

// ErrLoop says that the master's address leads back to this psyncd.
var ErrLoop = errors.New("replication loop: the upstream is this psyncd, or is fed by it; point one of them at the origin")

// Run connects to the master again and again, until ctx ends.
func (l *Link) Run(ctx context.Context) {
	var jobs sync.WaitGroup
	defer jobs.Wait()
	jobs.Go(func() { l.staleness.noteSpans(ctx) })
	for _, p := range l.peers {
		jobs.Go(func() { l.watchPeer(ctx, p) })
	}
	for last := ""; ctx.Err() == nil; {
		addr, term, err := l.Target.Master()
		if addr != last {
			l.detours, last = detours{newMaster: l.isNewMaster(addr)}, addr
			l.forgetOldMaster()
		}
		l.attempt = policy.Attempt{Began: time.Now()}
		termCtx, cancel := context.WithCancelCause(ctx)
		unwatch := context.AfterFunc(term, func() { cancel(errMasterChanged) })
		err = l.connect(termCtx, addr, err)
		wait.Pause(termCtx, l.ended(ctx, addr, err), l.retry)
		unwatch()
		cancel(nil)
	}
}

func (l *Link) forgetOldMaster() {
	l.redial, l.stalls, l.behindSince, l.noRewind = redial{}, 0, time.Time{}, false
	l.huge = hugeUnit{}
	l.Gate.NewMaster()
	l.setChain(nil)
}

// ended records why an attempt is over, and returns the time until the next.
func (l *Link) ended(ctx context.Context, addr string, err error) time.Duration {
	now := time.Now()
	wasUp := !l.attempt.Up.IsZero()
	l.attempt.Ended, l.detours.last = now, err
	if !errors.Is(err, errHeld) && !errors.Is(err, errPaused) && !onPurpose(err) {
		l.Gate.LinkEnded(l.attempt, err)
	}
	l.huge.linkEnded(l.Store.Written(), err)
	delay := l.redial.after(l.attempt, err)
	l.update(func(state *State) { state.Name, state.Via, state.Err = status.LinkDown, "", err })

	if errors.Is(err, errBackToOrigin) {
		l.Journal.Log.Info().Str("upstream", addr).Msg("leaving the peer for the origin")
		return delay
	}
	quiet := ctx.Err() != nil || errors.Is(err, errLocating) || errors.Is(err, errMasterChanged)
	if text := err.Error(); !quiet && (wasUp || l.attempt.Synced != "" || text != l.logged.text || now.Sub(l.logged.at) > repeatLogEvery) {
		l.logged.text, l.logged.at = text, now
		message := "cannot sync with the upstream"
		if wasUp {
			message = "upstream link lost"
		}
		l.Journal.Log.Warn().Str("upstream", addr).Err(err).Int64("offset", int64(l.Store.Written())).
			Stringer("retry_in", delay.Round(time.Millisecond)).Msg(message)
	}
	return delay
}

// connect runs one connection to its end, and returns why it ended. NoMaster says why there is no address.
func (l *Link) connect(ctx context.Context, addr string, noMaster error) (err error) {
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

	if l.paused() {
		return errPaused
	}
	if err := l.Store.Prepare(); err != nil {
		return err
	}
	if noMaster == nil {
		l.update(func(state *State) { state.Name, state.Addr = status.LinkConnecting, addr })
	}
	u, use, err := l.dial(ctx, addr, noMaster)
	if err != nil {
		return err
	}
	defer u.Close()
	if slices.Contains(u.Chain, l.cfg.NodeID) {
		l.setChain(nil)
		return ErrLoop
	}
	l.setChain(u.Chain)
	if u.NoInfo != nil {
		l.warnOnce(remote.NoInfoWarning)
	}
	var via string
	if use != policy.NoUse {
		via = u.Addr
		l.Journal.Log.Warn().Str("peer", via).Str("because", string(use)).Msg("streaming from the peer")
	} else if err := l.checkCluster(ctx, u); err != nil {
		return err
	}
	start, err := l.negotiate(ctx, u)
	if err != nil {
		return err
	}
	l.cameUp(u, State{Name: status.LinkUp, Addr: addr, Via: via, Modern: u.Info.ID != "" && !u.IsPsyncd(), Legacy: start.legacy, Compressed: u.Zstd})

	var watcher sync.WaitGroup
	defer watcher.Wait()
	if via != "" {
		watcher.Go(func() { drop(l.awaitReturn(ctx, addr, u.Info.Offset)) })
	} else if len(l.peers) > 0 {
		watcher.Go(func() { drop(l.awaitBetterPeer(ctx)) })
	}
	began := l.Store.State().End
	defer func() { l.attempt.Streamed = l.Store.State().End > began }()
	return l.stream(ctx, drop, u, start)
}

// cameUp forgets the troubles of earlier attempts, and tells the other parts.
func (l *Link) cameUp(u *remote.Conn, up State) {
	l.attempt.Up, l.behindSince, l.noRewind, l.stalls, l.detours = time.Now(), time.Time{}, false, 0, detours{}
	l.endHold()
	l.noteMaster(up.Addr)
	if up.Via == "" {
		l.Target.linked(up.Addr, u.RemoteAddr())
	}
	l.updatePath(func(p *path) { *p = path{reach: reachOf(u.Info), unanswered: !tellsOffset(u)} })
	if tellsOffset(u) {
		l.learn(u.Info, u.InfoAsked)
	}
	l.update(func(state *State) { *state = up })
}

func (l *Link) warnOnce(warning string) {
	if !l.warned[warning] {
		l.warned[warning] = true
		l.Journal.Log.Warn().Msg(warning)
	}
}

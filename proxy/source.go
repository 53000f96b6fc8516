package proxy

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/localsnap"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// sourcePatience is how long a replica may take to reach the offset that is wanted of it.
const sourcePatience = 5 * time.Second

// refresh tries the sources in order until one gives a snapshot.
func (f *refresher) refresh(ctx context.Context, d demand, served []*ticket) error {
	s := f.s
	var failures []error
	for _, source := range s.cfg.SnapshotFrom {
		// Invariant: the origin forks only for someone who waits, or for the operator.
		if (source == SourceOrigin && d.motive == aheadOfNeed) || (source != SourceOrigin && d.originOnly) {
			continue
		}
		if source == SourceOrigin && !f.awaited(d, served) {
			return errOvertaken
		}
		state := s.store.State()
		s.journal.Decide(status.Decision{
			Side: status.SideUpstream, Peer: source, Kind: status.KindRefresh, Reason: d.motive.String(),
			Detail: fmt.Sprintf("want a snapshot at %d or later; we hold %s and %s", d.atLeast, describeHistory(state.History), describeSnapshot(state)),
		}, "at_least", d.atLeast)
		kind, take := "replica", f.fromReplica
		switch source {
		case SourceOrigin:
			kind, take = source, f.fromOrigin
		case SourceLocal:
			kind, take = source, f.fromLocal
		}
		// The last size is the best guess at whether a fork would be in vain.
		err := s.store.Fits(state.SnapshotSize)
		if err == nil || d.motive == operator {
			err = take(ctx, source, d)
		}
		if s.journal.Refreshed(kind, err); err == nil || ctx.Err() != nil {
			return err
		}
		s.journal.Decide(status.Decision{Side: status.SideUpstream, Peer: source, Kind: status.KindFailed, Reason: d.motive.String(), Detail: err.Error()})
		// The source may be sound, and the next one a new master in its worst minute.
		if s.store.State().ID != d.id {
			return errOvertaken
		}
		failures = append(failures, fmt.Errorf("%s: %w", source, err))
	}
	return errors.Join(failures...)
}

func describeSnapshot(state backlog.State) string {
	if state.Snapshot == nil {
		return "no usable snapshot"
	}
	return fmt.Sprintf("a snapshot of %d bytes at %d, with %d bytes to replay", state.Snapshot.Size, state.Snapshot.Offset, state.End-state.Snapshot.Offset)
}

func (f *refresher) fromOrigin(ctx context.Context, source string, d demand) error {
	s := f.s
	_, term, _ := s.follower.master()
	link := s.link.current()
	switch {
	case link.name != status.LinkUp:
		return errLinkDown
	case link.legacy:
		return f.resync(ctx, d)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(term, cancel)()
	u, err := connect(ctx, s.cfg, s.access.Load(), link.addr, &s.link.refreshTraffic)
	if err != nil {
		return err
	}
	defer u.Close()
	if _, known := s.store.State().Limit(u.info.ID); u.info.ID != "" && !known {
		return fmt.Errorf("its id %s is not in our history", u.info.ID)
	}
	return f.fetch(ctx, u, source, d)
}

// resync gets a snapshot from an upstream that cannot say where one belongs in
// the stream: only the start of a new link has a known place.
func (f *refresher) resync(ctx context.Context, d demand) error {
	if d.motive < noSnapshot {
		return errors.New("the upstream answers only SYNC, so a refresh would resync every replica")
	}
	s := f.s
	old, since := s.store.State().ID, time.Now()
	s.link.restart(errResync)
	for next := s.changed.next(); s.store.State().ID == old; next = s.changed.next() {
		if s.link.current().name == status.LinkSyncing {
			since = time.Now()
		}
		if !pause(ctx, time.Second, next) || time.Since(since) > s.cfg.ReplTimeout {
			return errLinkDown
		}
	}
	return nil
}

func (f *refresher) fromReplica(ctx context.Context, addr string, d demand) error {
	s := f.s
	access := *s.access.Load()
	access.PSYNCCommand = "" // the origin's secret is not for others
	u, err := connect(ctx, s.cfg, &access, addr, new(wire.Traffic))
	if err != nil {
		return err
	}
	defer u.Close()
	for deadline := time.Now().Add(sourcePatience); ; {
		switch {
		case u.noInfo != nil:
			return fmt.Errorf("cannot tell whether it is read-only: %w", u.noInfo)
		case s.inChain(u.Chain):
			return errors.New("it is a psyncd that gets its snapshots from us")
		case !u.info.Replica || !u.info.ReadOnly:
			return errors.New("it is not a read-only replica, so its data may differ from the origin's")
		case !s.store.State().Passes(u.info.Position):
			return fmt.Errorf("it stands at %s, which is not on our history", describe(u.info.Position))
		case u.info.Offset >= d.atLeast:
			return f.fetch(ctx, u, addr, d)
		case time.Now().After(deadline) || !pause(ctx, pollEvery, nil):
			return fmt.Errorf("it stands at offset %d, and %d is needed", u.info.Offset, d.atLeast)
		}
		if err := u.readInfo(); err != nil {
			return err
		}
	}
}

// fetch takes a snapshot over a greeted connection.
func (f *refresher) fetch(ctx context.Context, u *upstream, source string, d demand) error {
	s := f.s
	if last := f.tooLarge[source]; last.BudgetError != nil && d.motive != operator && s.store.Fits(last.Guess(u.info.Memory)) != nil {
		return last.BudgetError
	}
	// A psyncd that is only a source must not refresh for us: that could fork the
	// origin unasked, or wait for us in turn.
	want := &replstream.Want{AtLeast: d.atLeast, Optional: d.motive <= longReplay, Stored: source != SourceOrigin}
	if d.motive == backup && !want.Stored {
		want = nil
	}
	if err := u.AskSnapshotOnly(want); err != nil {
		return err
	}
	answer, err := s.sync(u, replstream.Position{})
	if err != nil {
		return err
	}
	if source == SourceOrigin && u.Chain == nil {
		s.journal.OriginForks.Add(1)
	}
	if !s.store.State().Passes(answer.Position) {
		return fmt.Errorf("its snapshot (%s) is not on our history", describe(answer.Position))
	}
	got, err := s.receive(u.R, answer.Position, u.addr)
	last := policy.Oversize{Memory: u.info.Memory}
	errors.As(err, &last.BudgetError)
	if f.tooLarge[source] = last; err != nil {
		return err
	}
	defer got.Close()
	u.Close() // before Redis 6.2 the source buffers a stream for us until we go
	if old := s.store.State().Snapshot; old != nil && old.Version != got.info.Version {
		s.log.Warn().Str("source", source).Str("was", old.Version).Str("now", got.info.Version).
			Msg("the snapshot's RDB version has changed; replicas older than its source cannot load it")
	}
	return f.keep(ctx, got, answer.Position, source)
}

// keep adds a snapshot to the store once the stream has reached it.
func (f *refresher) keep(ctx context.Context, got *received, at replstream.Position, source string) error {
	if err := f.awaitStream(ctx, at); err != nil {
		return err
	}
	got.info.Source = source
	if err := got.Add(got.info); err != nil {
		return err
	}
	f.s.logStored(got)
	return nil
}

// awaitStream waits as long as the stream moves towards at. After a change of
// master it may move on, by PINGs alone, and never get there.
func (f *refresher) awaitStream(ctx context.Context, at replstream.Position) error {
	const check = 5 * time.Millisecond
	var end replstream.Offset
	for moved := time.Now(); ; {
		switch state := f.s.store.State(); {
		case !state.Passes(at):
			return fmt.Errorf("%w, and %s is no longer on our history", errNewMaster, describe(at))
		case state.End >= at.Offset:
			return nil
		case state.End != end:
			end, moved = state.End, time.Now()
		}
		if !pause(ctx, check, nil) || time.Since(moved) > min(f.s.cfg.ReplTimeout, 2*sourcePatience) {
			return fmt.Errorf("the stream stands at %d and has not reached %d", end, at.Offset)
		}
	}
}

func (f *refresher) fromLocal(ctx context.Context, source string, d demand) error {
	s := f.s
	if err := f.awaitStream(ctx, replstream.Position{ID: d.id, Offset: d.atLeast}); err != nil {
		return err
	}
	r, err := s.store.Full(true)
	if err != nil {
		return fmt.Errorf("%w to start from; list origin or a replica in --snapshot-from to get one", err)
	}
	defer r.Close()
	old, at := r.Snapshot, replstream.Position{ID: r.ID, Offset: min(s.store.State().End, r.Limit())}
	taken := time.Now()
	if at.Offset < old.Offset {
		return backlog.ErrNotHeld
	}
	var got *received
	err = localsnap.Compact(ctx,
		localsnap.Options{Server: s.cfg.LocalServer, Args: s.cfg.LocalArgs, Timeout: s.cfg.ReplTimeout, Log: s.log},
		localsnap.Feed{
			From: replstream.Position{ID: r.ID, Offset: old.Offset}, To: at.Offset, SnapshotSize: old.Size, Version: old.Version, DB: old.DB,
			Snapshot: io.LimitReader(r, old.Size), Stream: io.LimitReader(r, int64(at.Offset-old.Offset)),
		},
		func(rdb *bufio.Reader) (err error) {
			got, err = s.receive(rdb, at, source)
			return err
		})
	if got != nil {
		defer got.Close()
	}
	switch {
	case err != nil:
		return err
	case got.info.Version != old.Version:
		return fmt.Errorf("the local server writes RDB version %s, the origin %s; set --local-server to the origin's version", got.info.Version, old.Version)
	}
	got.info.Taken = taken
	return f.keep(ctx, got, at, source)
}

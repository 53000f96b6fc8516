package uplink

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

var errDiskHangs = errors.New("a full sync is needed, and waits until the disk answers again")

func diskHangs(state backlog.State) bool {
	return state.Trouble != nil && !errors.Is(state.Trouble, backlog.ErrUnreadable)
}

// streamStart is what the way a link began means for its acknowledgements.
type streamStart struct {
	// legacy says that the offsets are our own, since SYNC gives none.
	legacy bool
	// awaitsAck says that the stream will not begin until we acknowledge.
	awaitsAck bool
}

// negotiate sends PSYNC and brings the store to where the upstream's stream begins.
func (l *Link) negotiate(ctx context.Context, u *remote.Conn) (streamStart, error) {
	ours := l.Store.State()
	plan := policy.Resume(ours.History, u.Info)
	if err := l.holdAtOnce(u, ours, plan); err != nil {
		return streamStart{}, err
	}
	if plan.Behind {
		if l.behindSince.IsZero() {
			l.behindSince = time.Now()
		}
		if time.Since(l.behindSince) < l.Dialer.Timeout {
			l.redial = redial{} // its backlog may be short, so look again soon
			return streamStart{}, fmt.Errorf("it is a replica that has not reached our offset %d; waiting for it", plan.From.Offset)
		}
	}
	if l.noRewind && plan.From.Offset < ours.End {
		plan.From, plan.Partial, plan.IfFull = replstream.Position{}, false, policy.CannotRewind
	}
	if l.huge.blocks(plan.From.Offset) {
		plan.From, plan.Partial, plan.IfFull = replstream.Position{}, false, policy.UnitTooLarge
		if err := l.huge.askToPass(u); err != nil {
			return streamStart{}, err
		}
	}
	// Nothing would read the snapshot. Without INFO the answer may still be +CONTINUE.
	if !plan.Partial && diskHangs(ours) && (u.Info.ID != "" || plan.From.ID == "") {
		return streamStart{}, errDiskHangs
	}
	join, err := l.planJoin(u, ours, plan)
	if err != nil {
		return streamStart{}, err
	}
	if join != nil {
		plan.From, plan.Partial = join.from, !l.joinForked
	}
	if !plan.Partial {
		if err := l.Gate.AllowFullSync(u.Info); err != nil {
			return streamStart{}, err
		}
	}
	stopWatching := u.WatchSave(ctx, remote.Patience{LastResort: true, Stalls: l.stalls, Upstream: true})
	defer stopWatching()
	answer, err := u.Sync(plan.From)
	if err != nil {
		l.countStall(err)
		return streamStart{}, err
	}
	decision := status.Decision{
		Side: status.SideUpstream, Peer: u.Addr,
		Detail: fmt.Sprintf("asked for %s; it answered %s; we hold %s", journal.Position(plan.From), journal.Position(answer.Position), journal.History(ours.History)),
	}
	if answer.Full {
		l.joinForked = join != nil
		receiver := remote.Receiver{Open: l.Store.Receive, Journal: l.Journal, Begun: stopWatching}
		return l.fullSync(u, receiver, ours, plan, answer, decision)
	}
	stopWatching()
	if join != nil {
		return streamStart{}, l.join(u, join, answer, decision)
	}
	return streamStart{}, l.resume(u, ours, plan, answer.ID, decision)
}

func (l *Link) countStall(err error) {
	if errors.Is(err, remote.ErrStalled) {
		l.stalls++
	}
}

func (l *Link) resume(u *remote.Conn, ours backlog.State, plan policy.Plan, id replstream.ID, d status.Decision) (err error) {
	fork := replstream.Position{ID: id, Offset: plan.From.Offset}
	fields := []any{"replid", id, "offset", plan.From.Offset}
	switch {
	case plan.From.Offset < ours.End:
		var abandoned string
		abandoned, err = l.Store.Rewind(fork)
		if l.noRewind = errors.Is(err, backlog.ErrCannotRewind); abandoned == "" {
			return err
		}
		d.Kind, d.Reason = status.KindRewind, "new_master_behind"
		d.Detail += fmt.Sprintf("; the %d abandoned bytes are in %s", ours.End-fork.Offset, abandoned)
		fields = append(fields, "abandoned_bytes", ours.End-fork.Offset, "file", abandoned)
	case id != ours.ID:
		if id == u.Info.ID {
			fork.Offset = plan.Fork
		}
		err = l.Store.Fork(fork)
		d.Kind, d.Reason = status.KindPartial, "new_id"
	default:
		d.Kind, d.Reason = status.KindPartial, "same_id"
	}
	l.Journal.Decide(d, fields...)
	return err
}

func (l *Link) fullSync(u *remote.Conn, receiver remote.Receiver, ours backlog.State, plan policy.Plan, answer replstream.Answer, d status.Decision) (streamStart, error) {
	if l.attempt.Forked = !u.IsPsyncd(); l.attempt.Forked {
		l.Journal.OriginForks.Add(1)
	}
	var related bool
	d.Kind = status.KindFull
	d.Reason, related = policy.FullReason(ours.History, plan, answer)
	l.Journal.Decide(d, "replid", answer.ID, "offset", answer.Offset)
	if answer.Legacy {
		l.warnOnce(remote.LegacyWarning)
		answer.ID = replstream.NewID()
	}
	l.attempt.Synced = answer.ID
	l.update(func(state *State) { state.Name = status.LinkSyncing })

	got, err := receiver.Receive(u.R, answer.Position, u.Addr)
	l.countStall(err)
	if l.Gate.FullSyncEnded(u, err); err != nil {
		return streamStart{}, err
	}
	defer got.Close()
	if (!related || d.Reason == policy.ForkNotHeld) && l.mayHold() && policy.Suspect(ours, got.Info.Size, got.Info.Empty) {
		return streamStart{}, l.hold(u.Addr, ours, d.Reason, fmt.Sprintf("its snapshot has %d bytes (empty: %t)", got.Info.Size, got.Info.Empty))
	}
	// Making a large file durable can outlast the upstream's patience.
	stop := wait.Every(time.Second, func() { _, _ = u.Write([]byte("\n")) })
	defer stop()
	if got.Info.Source = remote.Origin; l.isPeer(u) {
		got.Info.Source = u.Addr
	}
	if err := got.Replace(got.Info); err != nil {
		return streamStart{}, err
	}
	got.LogStored(l.Journal)
	// A master's first replica gives it a new id, so the INFO from before is no sample by itself.
	if !u.IsPsyncd() && !u.Info.Replica && u.NoInfo == nil && (answer.ID != u.Info.ID || answer.Offset >= u.Info.Offset) {
		l.staleness.add(sample{answer.Position, u.InfoAsked})
	}
	return streamStart{legacy: answer.Legacy, awaitsAck: got.Marked}, nil
}

package proxy

import (
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/replstream"
)

// streamStart is what the way a link began means for its acknowledgements.
type streamStart struct {
	// legacy says that the offsets are our own, since SYNC gives none.
	legacy bool
	// awaitsAck says that the stream will not begin until we acknowledge.
	awaitsAck bool
}

// negotiate sends PSYNC and brings the store to where the upstream's stream begins.
func (l *link) negotiate(u *upstream) (streamStart, error) {
	ours := l.s.store.State()
	plan := policy.Resume(ours.History, u.info)
	if err := l.holdAtOnce(u, ours, plan); err != nil {
		return streamStart{}, err
	}
	if plan.Behind {
		if l.behindSince.IsZero() {
			l.behindSince = time.Now()
		}
		if time.Since(l.behindSince) < l.s.cfg.ReplTimeout {
			l.reconnect.Reset() // its backlog may be short, so look again soon
			return streamStart{}, fmt.Errorf("it is a replica that has not reached our offset %d; waiting for it", plan.From.Offset)
		}
	}
	if l.noRewind && plan.From.Offset < ours.End {
		plan.From, plan.Partial, plan.IfFull = replstream.Position{}, false, policy.CannotRewind
	}
	if err := l.spare(u, plan); err != nil {
		return streamStart{}, err
	}
	answer, err := l.s.sync(u, plan.From)
	if err != nil {
		return streamStart{}, err
	}
	decision := status.Decision{
		Side: status.SideUpstream, Peer: u.addr,
		Detail: fmt.Sprintf("asked for %s; it answered %s; we hold %s", describe(plan.From), describe(answer.Position), describeHistory(ours.History)),
	}
	if answer.Full {
		return l.fullSync(u, ours, plan, answer, decision)
	}
	return streamStart{}, l.resume(u, ours, plan, answer.ID, decision)
}

// spare returns why PSYNC must wait: it would cost a full sync that is likely in vain.
func (l *link) spare(u *upstream, plan policy.Plan) error {
	switch left := l.brake.Left(u.info.ID, time.Now()); {
	case plan.Partial:
	case l.tooLarge.BudgetError != nil && l.s.store.Fits(l.tooLarge.Guess(u.info.Memory)) != nil:
		return l.tooLarge.BudgetError
	case left > 0:
		return fmt.Errorf("pausing before another full sync, since the last one was followed by: %w", l.braked)
	}
	return nil
}

func (l *link) resume(u *upstream, ours backlog.State, plan policy.Plan, id replstream.ID, d status.Decision) (err error) {
	fork := replstream.Position{ID: id, Offset: plan.From.Offset}
	fields := []any{"replid", id, "offset", plan.From.Offset}
	switch {
	case plan.From.Offset < ours.End:
		var abandoned string
		abandoned, err = l.s.store.Rewind(fork)
		if l.noRewind = errors.Is(err, backlog.ErrCannotRewind); abandoned == "" {
			return err
		}
		d.Kind, d.Reason = status.KindRewind, "new_master_behind"
		d.Detail += fmt.Sprintf("; the %d abandoned bytes are in %s", ours.End-fork.Offset, abandoned)
		fields = append(fields, "abandoned_bytes", ours.End-fork.Offset, "file", abandoned)
	case id != ours.ID:
		if id == u.info.ID {
			fork.Offset = plan.Fork
		}
		err = l.s.store.Fork(fork)
		d.Kind, d.Reason = status.KindPartial, "new_id"
	default:
		d.Kind, d.Reason = status.KindPartial, "same_id"
	}
	l.s.journal.Decide(d, fields...)
	return err
}

func (l *link) fullSync(u *upstream, ours backlog.State, plan policy.Plan, answer replstream.Answer, d status.Decision) (streamStart, error) {
	if l.this.Forked = u.Chain == nil; l.this.Forked {
		l.s.journal.OriginForks.Add(1)
	}
	var related bool
	d.Kind = status.KindFull
	d.Reason, related = policy.FullReason(ours.History, plan, answer)
	l.s.journal.Decide(d, "replid", answer.ID, "offset", answer.Offset)
	if answer.Legacy {
		l.warnOnce(legacyWarning)
		answer.ID = replstream.NewID()
	}
	l.this.Synced, l.tooLarge = answer.ID, policy.Oversize{Memory: u.info.Memory}
	l.update(func(state *linkState) { state.name = status.LinkSyncing })

	got, err := l.s.receive(u.R, answer.Position, u.addr)
	if err != nil {
		errors.As(err, &l.tooLarge.BudgetError)
		return streamStart{}, err
	}
	defer got.Close()
	if (!related || d.Reason == policy.ForkNotHeld) && l.mayHold() && policy.Suspect(ours, got.info.Size, got.info.Empty) {
		return streamStart{}, l.hold(u.addr, ours, d.Reason, fmt.Sprintf("its snapshot has %d bytes (empty: %t)", got.info.Size, got.info.Empty))
	}
	// Making a large file durable can outlast the upstream's patience.
	stop := every(time.Second, func() { _, _ = u.Write([]byte("\n")) })
	defer stop()
	got.info.Source = SourceOrigin
	if err := got.Replace(got.info); err != nil {
		return streamStart{}, err
	}
	l.s.logStored(got)
	return streamStart{legacy: answer.Legacy, awaitsAck: got.marked}, nil
}

func describe(p replstream.Position) string {
	if p.ID == "" {
		return "a snapshot"
	}
	return fmt.Sprintf("%.8s after %d", p.ID, p.Offset)
}

func describeHistory(h backlog.History) string {
	if h.ID == "" {
		return "nothing"
	}
	return fmt.Sprintf("%.8s from %d to %d", h.ID, h.Start, h.End)
}

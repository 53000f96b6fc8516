package uplink

import (
	"errors"
	"fmt"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
)

// heldNote holds the address of the upstream that is not followed. It is in the
// store so that a restart does not fork the origin again.
const heldNote = "held"

var errHeld = errors.New("it has lost our history, and was empty or far smaller; " +
	"send PSYNCD ACCEPT to follow it, or point psyncd at a master with our history")

func (l *Link) held() (addr string) {
	if !l.cfg.HoldEmptyOrigin {
		return ""
	}
	return l.Store.Note(heldNote)
}

func (l *Link) mayHold() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.cfg.HoldEmptyOrigin && !l.accepted
}

// holdAtOnce returns errHeld if PSYNC must not be sent. Without INFO, only a new
// address is worth the risk of a fork.
func (l *Link) holdAtOnce(u *remote.Conn, ours backlog.State, plan policy.Plan) error {
	held, memory := l.held(), u.Info.Memory
	if u.IsPsyncd() {
		memory = 0 // a psyncd's snapshot says nothing of its stream
	}
	switch {
	case held != "" && (!plan.Related || plan.IfFull == policy.ForkNotHeld) && (u.Info.ID != "" || u.Addr == held):
		return errHeld
	case plan.From.Offset >= ours.End || !l.mayHold() || !policy.SuspectRewind(ours, plan.From.Offset, memory):
		return nil
	case held == u.Addr:
		return errHeld
	}
	return l.hold(u.Addr, ours, "new_master_behind", fmt.Sprintf("it has gone back to offset %d", plan.From.Offset))
}

// hold turns an upstream down until it is accepted.
func (l *Link) hold(addr string, ours backlog.State, reason, theirs string) error {
	_ = l.Store.SetNote(heldNote, addr) // in force even if the disk fails
	l.Journal.Decide(status.Decision{
		Side: status.SideUpstream, Peer: addr, Kind: status.KindHeld, Reason: reason,
		Detail: fmt.Sprintf("%s; our snapshot has %d bytes, and the stream ends at %d; %v", theirs, ours.SnapshotSize, ours.End, errHeld),
	})
	return errHeld
}

// Accept lets the next full sync or rewind through.
func (l *Link) Accept() error {
	if l.held() == "" {
		return errors.New("nothing is held")
	}
	l.mu.Lock()
	l.accepted = true
	l.mu.Unlock()
	_ = l.Store.SetNote(heldNote, "") // as in hold
	l.Journal.Log.Warn().Msg("PSYNCD ACCEPT: following the upstream's new history")
	l.retry.Ring()
	return nil
}

// endHold ends a hold, and an acceptance, once a link is up.
func (l *Link) endHold() {
	l.mu.Lock()
	l.accepted = false
	l.mu.Unlock()
	_ = l.Store.SetNote(heldNote, "") // as in hold
}

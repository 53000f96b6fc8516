package proxy

import (
	"errors"
	"fmt"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
)

// heldNote holds the address of the upstream that is not followed. It is in the
// store so that a restart does not fork the origin again.
const heldNote = "held"

var errHeld = errors.New("its history is unrelated to ours, and was empty or far smaller; " +
	"send PSYNCD ACCEPT to follow it, or point psyncd at a master with our history")

func (l *link) held() (addr string) {
	if !l.s.cfg.HoldEmptyOrigin {
		return ""
	}
	return l.s.store.Note(heldNote)
}

// staysHeld reports whether PSYNC must not be sent. Without INFO, only a new
// address is worth the risk of a fork.
func (l *link) staysHeld(u *upstream, plan policy.Plan) bool {
	held := l.held()
	return held != "" && !plan.Related && (u.info.ID != "" || u.addr == held)
}

// hold turns down an unrelated snapshot if it is suspect and not accepted.
func (l *link) hold(addr string, ours backlog.State, snapshot backlog.Snapshot) error {
	l.mu.Lock()
	accepted := l.accepted
	l.mu.Unlock()
	if !l.s.cfg.HoldEmptyOrigin || accepted || !policy.Suspect(ours, snapshot.Size, snapshot.Empty) {
		return nil
	}
	_ = l.s.store.SetNote(heldNote, addr) // in force even if the disk fails
	l.s.journal.Decide(status.Decision{
		Side: status.SideUpstream, Peer: addr, Kind: status.KindHeld, Reason: policy.Unrelated,
		Detail: fmt.Sprintf("its snapshot has %d bytes (empty: %t); ours has %d, and the stream ends at %d; %v",
			snapshot.Size, snapshot.Empty, ours.SnapshotSize, ours.End, errHeld),
	})
	return errHeld
}

// accept lets the next full sync through.
func (l *link) accept() error {
	if l.held() == "" {
		return errors.New("nothing is held")
	}
	l.mu.Lock()
	l.accepted = true
	l.mu.Unlock()
	_ = l.s.store.SetNote(heldNote, "") // as in hold
	l.s.log.Warn().Msg("PSYNCD ACCEPT: following the upstream's new history")
	l.retry.ring()
	return nil
}

// release ends a hold, and an acceptance, once a link is up.
func (l *link) release() {
	l.mu.Lock()
	l.accepted = false
	l.mu.Unlock()
	_ = l.s.store.SetNote(heldNote, "") // as in hold
}

package uplink

import (
	"bufio"
	"bytes"
	"fmt"
	"io"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/replstream"
)

// mostRecent bounds the part of the upstream's backlog that a join takes, which passes through memory.
const mostRecent = 16 << 20

const joinHint = "the origin forks for psyncd's first sync; with --snapshot-from replicas,origin " +
	"psyncd would have joined its stream without a fork, and taken the snapshot from a replica"

// joining is a PSYNC for a position that we do not hold, in place of a full sync.
type joining struct {
	// from is what PSYNC names. It may lie inside a unit; present is a boundary.
	from    replstream.Position
	present replstream.Offset
}

// planJoin returns nil unless a join can spare the upstream a fork.
func (l *Link) planJoin(u *remote.Conn, ours backlog.State, plan policy.Plan) (*joining, error) {
	missed := plan.IfFull == policy.Overrun && !plan.Partial
	// A psyncd with a snapshot gives it at no cost.
	if (plan.IfFull != policy.EmptyStore && !missed) || u.Info.ID == "" || !u.Info.HasBacklog || (u.IsPsyncd() && u.Info.Memory > 0) {
		return nil, nil
	}
	if !l.cfg.Join {
		if !missed && !u.IsPsyncd() {
			l.warnOnce(joinHint)
		}
		return nil, nil
	}
	most := min(mostRecent, ours.Budget/8)
	if u.IsPsyncd() {
		// A snapshot that is on its way to that psyncd serves us too, if we hold the stream after it.
		from := u.Info.Position
		if held := int64(from.Offset - u.Info.BacklogFrom); held > 0 && held <= most && !l.joinForked {
			from.Offset = u.Info.BacklogFrom
		}
		return &joining{from, u.Info.Offset}, nil
	}
	// A second look is fresher, and shows how fast the backlog turns over.
	first := u.Info
	v, err := u.ReadVitals()
	if err != nil {
		return nil, err
	}
	if v.ID != first.ID || !v.HasBacklog {
		return nil, fmt.Errorf("it went from %s to %s during the handshake", journal.Position(first.Position), journal.Position(v.Position))
	}
	from := v.Position
	if !l.joinForked {
		from.Offset = policy.JoinFrom(v, int64(v.Offset-first.Offset), most)
	}
	return &joining{from, v.Offset}, nil
}

// join starts a history once the upstream has answered +CONTINUE. It begins at the
// first boundary of the recent stream, so that replicas that are a little behind can resume.
func (l *Link) join(u *remote.Conn, j *joining, answer replstream.Answer, d status.Decision) error {
	if answer.ID != j.from.ID {
		return fmt.Errorf("its id changed from %s to %s during the handshake", j.from.ID, answer.ID)
	}
	recent := make([]byte, j.present-j.from.Offset)
	if _, err := io.ReadFull(u.R, recent); err != nil {
		return fmt.Errorf("reading the upstream's backlog: %w", err)
	}
	skip := replstream.FirstBoundary(recent)
	at := replstream.Position{ID: answer.ID, Offset: j.from.Offset.Add(skip)}
	if err := l.Store.Join(at, u.Info.Earlier); err != nil {
		return err
	}
	u.R = bufio.NewReader(io.MultiReader(bytes.NewReader(recent[skip:]), u.R))
	l.joinForked = false
	d.Kind, d.Reason = status.KindPartial, policy.Joined
	d.Detail += fmt.Sprintf("; a new history starts at %d, and its snapshot will come from --snapshot-from", at.Offset)
	l.Journal.Decide(d, "replid", at.ID, "offset", at.Offset)
	return nil
}

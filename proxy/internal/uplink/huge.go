package uplink

import (
	"context"
	"errors"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/replstream"
)

// hugeUnit gets the link past a command or transaction that is large for the disk budget.
type hugeUnit struct {
	// upstream is the connection that streams.
	upstream *remote.Conn
	// refusals counts the links that ended because the unit after that offset had no room.
	refusals int
	after    replstream.Offset
}

func (h *hugeUnit) linkEnded(written replstream.Offset, why error) {
	if h.upstream = nil; written != h.after {
		h.refusals, h.after = 0, written
	}
	if errors.Is(why, backlog.ErrUnitTooLarge) {
		h.refusals++
	}
}

// blocks reports whether only a full sync leads on from an offset. One refusal
// does not show that, since an incoming snapshot may have had the room.
func (h *hugeUnit) blocks(from replstream.Offset) bool { return h.refusals >= 2 && from == h.after }

// askToPass keeps a psyncd from giving a stored snapshot that the same unit follows.
// It then sends the snapshot alone, and the next link resumes from there.
func (h *hugeUnit) askToPass(u *remote.Conn) error {
	if !u.IsPsyncd() {
		return nil
	}
	return u.AskSnapshotOnly(&replstream.Want{AtLeast: h.after + 1})
}

// askForEnd tells the store how far the unfinished unit can go. An upstream's own
// offset is always a boundary. Without it the store deletes less for the unit.
func (l *Link) askForEnd(ctx context.Context) {
	u := l.huge.upstream
	if u == nil || u.Info.ID == "" {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, remote.DialTimeout)
	defer cancel()
	observer := u.Observe()
	defer observer.Close()
	if info, err := observer.Info(ctx, "replication"); err == nil && info.ID == l.Store.State().ID {
		l.Store.ExpectEnd(info.Offset)
	}
}

package uplink

import (
	"context"
	"errors"

	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// Why OriginOffset cannot tell.
var (
	ErrDown     = errors.New("the link to the upstream is down")
	ErrNoOffset = errors.New("the upstream does not tell its offset, so only its own snapshot is known to be current; grant +info, or list origin in --snapshot-from")
)

// DialBeside makes a second connection to where the stream comes from.
func (s State) DialBeside(ctx context.Context, dialer *remote.Dialer, traffic *wire.Traffic) (*remote.Conn, error) {
	if s.Via != "" {
		return dialer.Other(ctx, s.Via, traffic)
	}
	return dialer.Upstream(ctx, s.Addr, remote.BusyTimeout, traffic)
}

// OriginOffset asks the upstream, on a connection of its own, where its stream
// stands now. Exact says that it is the origin's; a stock replica's offset is
// only a lower bound.
func (l *Link) OriginOffset(ctx context.Context) (offset replstream.Offset, exact bool, err error) {
	state, ours := l.State(), l.Store.State()
	if !state.Up() {
		return 0, false, ErrDown
	}
	u, err := state.DialBeside(ctx, l.Dialer, new(wire.Traffic))
	if err != nil {
		return 0, false, err
	}
	defer u.Close()
	switch {
	case u.Info.Replica && !u.Info.LinkUp:
		return 0, false, errors.New("the upstream's own link is down")
	case u.Info.ID != ours.ID:
		return ours.End, false, ErrNoOffset
	case u.IsPsyncd():
		// Its own offset may be far behind the origin's.
		if next, ok := l.staleness.awaitSample(ctx, quietFor); ok {
			return next.Offset, true, nil
		}
		return ours.End, false, ErrNoOffset
	}
	return u.Info.Offset, !u.Info.Replica, nil
}

package snapshots

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
)

// Replica is the replica at addr as a source.
func (f *Fetcher) Replica(addr string) Source {
	return Source{Name: addr, Kind: "replica", Fetch: func(ctx context.Context, d Order) error { return f.fromReplica(ctx, addr, d) }}
}

func (f *Fetcher) fromReplica(ctx context.Context, addr string, d Order) error {
	d.AtLeast = max(d.AtLeast, f.Store.State().Start)
	u, err := f.Dialer.Other(ctx, addr, new(wire.Traffic))
	if err != nil {
		return err
	}
	defer u.Close()
	if err := f.checkStandalone(ctx, u); err != nil {
		return err
	}
	for deadline := time.Now().Add(sourcePatience); ; {
		switch {
		case u.NoInfo != nil:
			return fmt.Errorf("cannot tell whether it is read-only: %w", u.NoInfo)
		case slices.Contains(u.Chain, f.Link.Chain()[0]) && !d.fromPeer:
			// A peer that streams from us still has sources of its own, and never waits for us.
			return errors.New("it is a psyncd that gets its snapshots from us")
		case !u.Info.Replica || !u.Info.ReadOnly:
			return errWritable
		case !f.Store.State().Passes(u.Info.Position):
			return fmt.Errorf("it stands at %s, which is not on our history", journal.Position(u.Info.Position))
		case u.Info.Offset >= d.AtLeast && u.IsPsyncd():
			return f.fetch(ctx, u, addr, d)
		case u.Info.Offset >= d.AtLeast:
			return f.fromStock(ctx, u, d)
		case time.Now().After(deadline) || !wait.Pause(ctx, wait.PollEvery, nil):
			return fmt.Errorf("it stands at offset %d, and %d is needed", u.Info.Offset, d.AtLeast)
		}
		if err := u.ReadInfo(); err != nil {
			return err
		}
	}
}

// fromStock takes a named replica's snapshot unless it shows drift. Nothing is held against
// it later, since psyncd may never see the full sync that mends it.
func (f *Fetcher) fromStock(ctx context.Context, u *remote.Conn, d Order) error {
	h := new(health)
	for _, m := range f.Members() {
		if m.Loaded && (m.Addr == u.Addr || m.Addr == u.RemoteAddr()) {
			h.loaded(m.Since)
		}
	}
	v, err := f.look(u)
	if err == nil {
		_, err = f.vet(ctx, u, v, h)
	}
	if err != nil {
		return err
	}
	d.confirm = func(*backlog.Snapshot) error { return f.confirm(ctx, u.Addr, v, h) }
	return f.fetch(ctx, u, u.Addr, d)
}

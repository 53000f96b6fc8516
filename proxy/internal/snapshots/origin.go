package snapshots

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
)

// Origin is the upstream as a source.
func (f *Fetcher) Origin() Source {
	return Source{Name: remote.Origin, Kind: remote.Origin, Fetch: f.fromOrigin}
}

func (f *Fetcher) fromOrigin(ctx context.Context, d Order) error {
	term, link := f.Link.Term(), f.Link.State()
	switch {
	case !link.Up():
		return uplink.ErrDown
	case link.Legacy:
		return f.resync(ctx, d)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(term, cancel)()
	u, err := link.DialBeside(ctx, f.Dialer, &f.Traffic)
	if err != nil {
		return err
	}
	defer u.Close()
	if _, known := f.Store.State().Limit(u.Info.ID); u.Info.ID != "" && !known {
		return fmt.Errorf("its id %s is not in our history", u.Info.ID)
	}
	return f.fetch(ctx, u, remote.Origin, d)
}

// resync gets a snapshot from an upstream that cannot say where one belongs in
// the stream: only the start of a new link has a known place.
func (f *Fetcher) resync(ctx context.Context, d Order) error {
	if d.optional() {
		return errors.New("the upstream answers only SYNC, so a refresh would resync every replica")
	}
	old, since, changes := f.Store.State().ID, time.Now(), f.Changed.Watch()
	f.Link.Resync()
	for f.Store.State().ID == old {
		if f.Link.State().Name == status.LinkSyncing {
			since = time.Now()
		}
		if !changes.Wait(ctx, time.Second, nil) || time.Since(since) > f.Dialer.Timeout {
			return uplink.ErrDown
		}
	}
	return nil
}

package snapshots

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/localsnap"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/replstream"
)

const localSource = "local"

// Local is a private server, fed from the store, as a source.
func (f *Fetcher) Local(opts localsnap.Options) Source {
	return Source{Name: localSource, Kind: localSource, Fetch: func(ctx context.Context, d Order) error { return f.fromLocal(ctx, opts, d) }}
}

func (f *Fetcher) fromLocal(ctx context.Context, opts localsnap.Options, d Order) error {
	if err := f.awaitStream(ctx, replstream.Position{ID: d.ID, Offset: d.AtLeast}); err != nil {
		return err
	}
	r, err := f.Store.Full(true)
	if err != nil {
		return fmt.Errorf("%w to start from; list origin or a replica in --snapshot-from to get one", err)
	}
	defer r.Close()
	old, at := r.Snapshot, replstream.Position{ID: r.ID, Offset: min(f.Store.State().End, r.Limit())}
	taken := time.Now()
	if at.Offset < old.Offset {
		return backlog.ErrNotHeld
	}
	if err := f.checkReplay(ctx, old); err != nil {
		return err
	}
	version := old.Version
	if !d.readable(old) {
		version = sharedFormat
	}
	var got *remote.Snapshot
	err = localsnap.Compact(ctx, opts,
		localsnap.Feed{
			From: replstream.Position{ID: r.ID, Offset: old.Offset}, To: at.Offset, SnapshotSize: old.Size, DB: old.DB,
			Version: version, OrNewer: !d.Older,
			Snapshot: io.LimitReader(r, old.Size), Stream: io.LimitReader(r, int64(at.Offset-old.Offset)),
		},
		func(rdb *bufio.Reader) (err error) {
			got, err = f.receiver(d, nil).Receive(rdb, at, localSource)
			return err
		})
	if got != nil {
		defer got.Close()
	}
	switch {
	case err != nil:
		return err
	case !d.readable(&got.Info):
		return ErrNoOlder
	case got.Info.Version != old.Version && !negotiated(old.Version, got.Info.Version):
		return fmt.Errorf("the local server writes RDB version %s, the origin %s; set --local-server to the origin's version", got.Info.Version, old.Version)
	}
	got.Info.Taken = taken
	return f.keep(ctx, got, localSource)
}

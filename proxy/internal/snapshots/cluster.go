package snapshots

import (
	"context"
	"errors"
	"fmt"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

var errNeedsClusterNode = errors.New("the stream has deleted slots with a command that only Cluster nodes run, and it is a standalone server; " +
	"this snapshot needs origin or a Cluster replica in --snapshot-from")

// firstToDeleteSlots has each product's first release with such a command.
var firstToDeleteSlots = map[string]string{"redis": "8.4.0", "valkey": "9.0.0"}

// checkStandalone refuses a replica that may have kept the keys of deleted slots.
// Only one that we feed is known to have stopped at each such command.
func (f *Fetcher) checkStandalone(ctx context.Context, u *remote.Conn) error {
	if u.Info.Cluster || u.IsPsyncd() {
		return nil
	}
	if f.barredSinceSnapshot(ctx) || (f.Barriers.Seen() && !f.Feeds(u.Addr) && !f.Feeds(u.RemoteAddr())) {
		return errNeedsClusterNode
	}
	return nil
}

func (n Needs) barredSinceSnapshot(ctx context.Context) (barred bool) {
	if snapshot := n.Store.State().Snapshot; snapshot != nil {
		// A stream that cannot be read is itself a reason for a refresh.
		barred, _ = n.Barriers.After(ctx, snapshot.Offset)
	}
	return barred
}

// checkSlots refuses a standalone replica that may have missed a deletion of slots
// before it came to us. Having just the origin's number of keys clears it.
func (f *Fetcher) checkSlots(ctx context.Context, v, origin replstream.Vitals, h *health) error {
	if product, version := splitServer(origin.Server); product != "" {
		f.deletesSlots = origin.Cluster && !before(version, firstToDeleteSlots[product])
	}
	switch {
	case v.Cluster:
	case f.barredSinceSnapshot(ctx):
		return errNeedsClusterNode
	case (f.deletesSlots || f.Barriers.Seen()) && h.loadedAt.IsZero() && h.exact != v.RunID:
		err := errors.New("it is a standalone server with data from elsewhere, and may have kept the keys of deleted slots")
		if origin.Server == "" {
			return err
		}
		return fmt.Errorf("%w: %w", errNotYet, err)
	}
	return nil
}

// checkReplay refuses to start a private server on what it cannot load or replay.
func (f *Fetcher) checkReplay(ctx context.Context, snapshot *backlog.Snapshot) error {
	if importing, _ := f.Barriers.Importing(*snapshot); importing {
		return rdbstream.ErrImporting
	}
	barred, err := f.Barriers.After(ctx, snapshot.Offset)
	if barred {
		return errNeedsClusterNode
	}
	return err
}

// retryAfterImport ends the pauses that refreshes during a slot import have run up.
func (f *Refresher) retryAfterImport() {
	if !f.Barriers.TakeImportEnded() {
		return
	}
	f.older.failed.Reset()
	f.Gate.mu.Lock()
	defer f.Gate.mu.Unlock()
	f.Gate.failed.Reset()
	f.Gate.failedAhead.Reset()
}

package snapshots

import (
	"context"
	"errors"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/rdbstream"
)

var errNeedsClusterNode = errors.New("the stream has deleted slots with a command that only Cluster nodes run, and it is a standalone server")

// checkStandalone refuses a replica that may have kept the keys of deleted slots.
// Only one that we feed is known to have stopped at each such command.
func (f *Fetcher) checkStandalone(ctx context.Context, u *remote.Conn) error {
	if u.Info.Cluster || u.IsPsyncd() {
		return nil
	}
	if snapshot := f.Store.State().Snapshot; snapshot != nil {
		// A stream that cannot be read is itself a reason for a refresh.
		if barred, _ := f.Barriers.After(ctx, snapshot.Offset); barred {
			return errNeedsClusterNode
		}
	}
	if f.Barriers.Seen() && !f.Feeds(u.Addr) && !f.Feeds(u.RemoteAddr()) {
		return errNeedsClusterNode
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

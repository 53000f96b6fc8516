package snapshots

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// sourcePatience is how long a replica may take to reach the offset that is wanted of it.
const sourcePatience = 5 * time.Second

// Fetcher makes the sources, and does the work that they share.
type Fetcher struct {
	Needs
	Dialer *remote.Dialer
	// Feeds reports whether the replica at an address takes our stream.
	Feeds func(addr string) bool
	// Members lists those who follow our stream.
	Members func() []Member
	// Traffic counts what refreshes have received from the upstream.
	Traffic wire.Traffic

	// stalls counts the saves that were given up since the last snapshot came.
	stalls int
	// stuck is what the last of them looked like, and stuckAt when it was given up.
	stuck   stuckSave
	stuckAt time.Time
	// pooled says that "replicas" is a source, and deletesSlots that the origin has commands for that.
	pooled, deletesSlots bool
}

type stuckSave struct {
	source, progress string
}

// fetch takes a snapshot over a greeted connection.
func (f *Fetcher) fetch(ctx context.Context, u *remote.Conn, source string, d Order) error {
	if err := f.Gate.stillTooLarge(source, u.Info); err != nil && d.Motive != Operator {
		return err
	}
	save := stuckSave{source, u.Info.Saving}
	// A source whose save was given up is skipped while its INFO shows the same progress.
	// If its INFO shows none, it is skipped only for sourcePatience. The last resort never is.
	if save == f.stuck && (save.progress != "" || time.Since(f.stuckAt) < sourcePatience) && !d.LastResort {
		return fmt.Errorf("%w since it was last asked", remote.ErrStalled)
	}
	if err := d.askFormat(u); err != nil {
		return err
	}
	// A psyncd that is only a source must not fork the origin for us, or wait for us in turn.
	want := &replstream.Want{AtLeast: d.AtLeast, Optional: d.Motive <= LongReplay, Stored: source != remote.Origin, SpareOrigin: d.mayRefresh}
	if d.Motive == Backup && !want.Stored {
		want = nil
	}
	if err := u.AskSnapshotOnly(want); err != nil {
		return err
	}
	got, err := f.transfer(ctx, u, source, d)
	if source == remote.Origin {
		f.Gate.forked(u.Fork(err))
	}
	if errors.Is(err, remote.ErrStalled) {
		f.stalls, f.stuck, f.stuckAt = f.stalls+1, stuckSave{source, u.Info.Saving}, time.Now()
	}
	if err != nil {
		return err
	}
	defer got.Close()
	u.Close() // before Redis 6.2 the source buffers a stream for us until we go
	if !d.readable(&got.Info) {
		return ErrNoOlder
	}
	if d.confirm != nil {
		if err := d.confirm(&got.Info); err != nil {
			return err
		}
	}
	if old := f.Store.State().Snapshot; old != nil && !negotiated(old.Version, got.Info.Version) && old.Version != got.Info.Version {
		f.Journal.Log.Warn().Str("source", source).Str("was", old.Version).Str("now", got.Info.Version).
			Msg("the snapshot's RDB version has changed; replicas older than its source cannot load it")
	}
	return f.keep(ctx, got, source)
}

func (f *Fetcher) transfer(ctx context.Context, u *remote.Conn, source string, d Order) (*remote.Snapshot, error) {
	stopWatching := u.WatchSave(ctx, remote.Patience{LastResort: d.LastResort, Stalls: f.stalls, Upstream: source == remote.Origin, Stalled: d.Stalled})
	defer stopWatching()
	answer, err := u.Sync(replstream.Position{})
	if err != nil {
		return nil, err
	}
	if source == remote.Origin && !u.IsPsyncd() {
		f.Journal.OriginForks.Add(1)
		f.hintAtPool()
	}
	if !f.Store.State().Passes(answer.Position) {
		return nil, fmt.Errorf("its snapshot (%s) is not on our history", journal.Position(answer.Position))
	}
	got, err := f.receiver(d, stopWatching).Receive(u.R, answer.Position, u.Addr)
	f.Gate.received(source, u.Info, err)
	return got, err
}

func (f *Fetcher) receiver(d Order, begun func()) remote.Receiver {
	if d.optional() {
		return remote.Receiver{Open: f.Store.ReceiveBeside, Journal: f.Journal, Begun: begun, RefuseImport: true}
	}
	return remote.Receiver{Open: f.Store.Receive, Journal: f.Journal, Begun: begun, RefuseImport: true}
}

// keep adds a snapshot to the store once the stream has reached it.
func (f *Fetcher) keep(ctx context.Context, got *remote.Snapshot, source string) error {
	if err := f.awaitStream(ctx, got.At); err != nil {
		return err
	}
	got.Info.Source = source
	if err := got.Add(got.Info); err != nil {
		return err
	}
	f.stalls = 0
	got.LogStored(f.Journal)
	return nil
}

// awaitStream waits as long as the stream moves towards at. After a change of
// master it may move on, by PINGs alone, and never get there.
func (f *Fetcher) awaitStream(ctx context.Context, at replstream.Position) error {
	const check = 5 * time.Millisecond
	var end replstream.Offset
	for moved := time.Now(); ; {
		switch state := f.Store.State(); {
		case !state.Passes(at):
			return fmt.Errorf("%w, and %s is no longer on our history", errNewMaster, journal.Position(at))
		case state.End >= at.Offset:
			return nil
		case state.End != end:
			end, moved = state.End, time.Now()
		}
		if !wait.Pause(ctx, check, nil) || time.Since(moved) > min(f.Dialer.Timeout, 2*sourcePatience) {
			return fmt.Errorf("the stream stands at %d and has not reached %d", end, at.Offset)
		}
	}
}

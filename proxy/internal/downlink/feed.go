package downlink

import (
	"cmp"
	"errors"
	"time"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

// The most that a replica is sent before others get a turn: of what was stored
// before it came, and of the live stream.
const bulkChunk, liveChunk = 256 << 10, 1 << 20

// nearlyLive is the lag that --sync-bandwidth lets pass, as after a short break.
const nearlyLive = 64 << 10

func errorLine(text string) string {
	// A stock replica reads no more than 256 bytes of a reply.
	const longest = 240
	return string(redcon.AppendError(nil, text[:min(len(text), longest)]))
}

func (r *replica) sendFull(w *waiter, reader *backlog.Reader, kind, reason, detail string) error {
	snapshot := reader.Snapshot
	r.decide(kind, reason, detail, "replid", reader.ID, "offset", snapshot.Offset, "snapshot_bytes", snapshot.Size)
	r.mu.Lock()
	r.slot = w.slot
	r.mu.Unlock()
	return r.accept(reader, r.fullLine(reader), func() error { return r.sendSnapshot(reader) })
}

func (r *replica) fullLine(reader *backlog.Reader) string {
	if !r.PSYNC {
		return ""
	}
	return replstream.FullResyncLine(replstream.Position{ID: reader.ID, Offset: reader.Offset()})
}

// serveStreamOnly gives redis-cli --replica an empty snapshot and the live stream.
func (r *replica) serveStreamOnly(w *waiter) error {
	for {
		state := r.d.Store.State()
		if reader, err := r.d.Store.Resume(replstream.Position{ID: state.ID, Offset: state.End}); err == nil {
			r.decide(status.KindPartial, "stream_only", "it asked for no snapshot; we hold "+journal.History(state.History), "offset", state.End)
			return r.accept(reader, r.fullLine(reader), func() error {
				rdb := rdbstream.Empty()
				return r.out.WriteString(rdbstream.LengthLine(int64(len(rdb))) + string(rdb))
			})
		}
		if err := w.wait("the stream", policy.NoHistory, func() string { return "we hold nothing" }); err != nil {
			return err
		}
	}
}

// accept sends the reply line and, unless snapshot is nil, the snapshot. The replica keeps the Reader.
func (r *replica) accept(reader *backlog.Reader, line string, snapshot func() error) error {
	r.mu.Lock()
	r.reader, r.floor = reader, reader.Offset()
	r.mu.Unlock()

	// The store may stop the Reader while a send is blocked on the socket.
	reader.OnStop(r.drop)

	err := r.out.WriteString(line)
	if err == nil && r.Offer.Psyncd && r.Offer.Zstd {
		r.socket, err = -1, r.out.Compress()
	}
	state := status.ReplicaOnline
	if err == nil && snapshot != nil {
		state, err = status.ReplicaLoading, snapshot()
	}
	switch {
	case err != nil:
		return err
	case r.Offer.SnapshotOnly:
		return r.out.Flush()
	}
	r.setState(state)
	r.ungranted, r.streaming = max(r.lag()-nearlyLive, 0), true
	return nil
}

func (r *replica) lag() int64 { return int64(r.d.Store.State().End - r.reader.Offset()) }

// closeReader reports a full sync as a failure if the budget overtook it.
func (r *replica) closeReader() {
	if r.reader == nil {
		return
	}
	if r.reader.Snapshot != nil && !r.succeeded.Load() && r.reader.Err() == backlog.ErrEvicted { //nolint:errorlint // never wrapped
		r.d.Snapshots.Outcome(false)
	}
	r.reader.Close()
}

func (r *replica) sendSnapshot(reader *backlog.Reader) error {
	t := &journal.Transfer{Peer: r.name(), Started: time.Now(), Total: reader.Snapshot.Size}
	r.mu.Lock()
	r.transfer = t
	r.mu.Unlock()
	r.setState(status.ReplicaSnapshot)
	r.d.loads.began(r)
	defer r.d.Journal.LogProgress(t, "sending a snapshot")()

	err := r.out.WriteString(rdbstream.LengthLine(t.Total))
	for r.ungranted = t.Total; err == nil && t.Done.Load() < t.Total; {
		var n int
		n, err = r.sendPaced(reader, t.Total-t.Done.Load())
		t.Done.Add(int64(n))
		r.d.Journal.SnapshotOut.Add(int64(n))
		r.touch(&r.moved)
	}
	if err == nil {
		r.d.Journal.Log.Info().Str("peer", t.Peer).Int64("bytes", t.Total).Stringer("took", time.Since(t.Started).Round(time.Millisecond)).Msg("snapshot sent")
	}
	return err
}

// sendStream sends until the replica is parked. Another job may then have begun already.
func (r *replica) sendStream() (parked bool, err error) {
	for reader := r.reader; r.ctx.Err() == nil; {
		var n int
		if r.ungranted > 0 {
			n, err = r.sendPaced(reader, r.lag())
		} else {
			n, err = r.send(reader, liveChunk, liveChunk)
		}
		r.d.Journal.StreamOut.Add(int64(n))
		if n > 0 && err == nil {
			continue
		}
		if flushErr := r.out.Flush(); err != nil || flushErr != nil {
			return false, cmp.Or(err, flushErr)
		}
		if r.caughtUpAt == nil && reader.Snapshot != nil {
			r.mu.Lock()
			r.caughtUpAt = new(reader.Offset())
			r.mu.Unlock()
			r.reportSuccess()
		}
		if r.burst, r.ungranted = 0, 0; r.d.Hub.Park(&r.tap, reader, r.socket) {
			return true, nil
		}
	}
	return false, r.ctx.Err()
}

// reportSuccess reports a full sync as a success once the replica has applied all that
// it took to catch up. The socket's buffers take that while it is still loading.
func (r *replica) reportSuccess() {
	r.mu.Lock()
	applied := r.caughtUpAt != nil && (!r.PSYNC || (!r.lastAck.IsZero() && r.acked >= *r.caughtUpAt))
	r.mu.Unlock()
	if applied && !r.succeeded.Swap(true) {
		r.d.Snapshots.Outcome(true)
	}
}

// sendPaced sends some of the bytes that are left. The last r.ungranted of them must
// first wait for --sync-bandwidth, so what the stream grows by meanwhile is free.
func (r *replica) sendPaced(reader *backlog.Reader, left int64) (int, error) {
	allowed := max(left-r.ungranted, 0)
	if allowed < bulkChunk && r.ungranted > 0 {
		grant, delay := r.d.Pacer.reserve(r.ungranted, reader.Snapshot == nil)
		r.ungranted, allowed = r.ungranted-grant, allowed+grant
		if err := r.await(delay); err != nil {
			return 0, err
		}
	}
	return r.send(reader, int(min(allowed, bulkChunk)), bulkChunk)
}

func (r *replica) await(delay time.Duration) error {
	if delay <= 0 {
		return nil
	}
	r.paced.Store(true)
	defer r.paced.Store(false)
	defer r.touch(&r.moved)
	if err := r.out.Flush(); err != nil {
		return err
	}
	return r.d.Pacer.wait(r.ctx, delay)
}

// awaitDisk pauses before a failed read is tried again. The replica keeps its
// place, and its own timeout ends the wait.
func (r *replica) awaitDisk() error {
	const retryAfter = 250 * time.Millisecond
	r.paced.Store(true)
	defer r.paced.Store(false)
	defer r.touch(&r.moved)
	wait.Pause(r.ctx, retryAfter, nil)
	return cmp.Or(r.ctx.Err(), r.out.Flush())
}

// send passes on up to most bytes, and makes way for live traffic after each whole chunk.
func (r *replica) send(reader *backlog.Reader, most, chunk int) (int, error) {
	most, err := r.room(reader, most)
	if err != nil {
		return 0, err
	}
	n, err := r.out.Send(reader, most)
	for n == 0 && errors.Is(err, backlog.ErrUnreadable) {
		if err = r.awaitDisk(); err == nil {
			n, err = r.out.Send(reader, most)
		}
	}
	if r.burst += n; r.burst >= chunk {
		r.burst = 0
		r.d.Yielder.Yield()
	}
	return n, err
}

package proxy

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/fanout"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

// The most that a replica is sent before others get a turn: of what was stored
// before it came, and of the live stream.
const bulkChunk, liveChunk = 256 << 10, 1 << 20

func errorLine(text string) string {
	// A stock replica reads no more than 256 bytes of a reply.
	const longest = 240
	return string(redcon.AppendError(nil, text[:min(len(text), longest)]))
}

func (r *replica) sendFull(w *waiter, reader *backlog.Reader, kind, reason, detail string) error {
	snapshot := reader.Snapshot
	r.decide(kind, reason, detail, "replid", reader.ID, "offset", snapshot.Offset, "snapshot_bytes", snapshot.Size)
	return r.feed(reader, r.fullLine(reader), func() error {
		defer w.freeSlot()
		return r.sendSnapshot(reader)
	})
}

func (r *replica) fullLine(reader *backlog.Reader) string {
	if !r.psync {
		return ""
	}
	return replstream.FullResyncLine(replstream.Position{ID: reader.ID, Offset: reader.Offset()})
}

// serveStreamOnly gives redis-cli --replica an empty snapshot and the live stream.
func (r *replica) serveStreamOnly(w *waiter) error {
	for {
		w.changed = r.s.changed.next()
		state := r.s.store.State()
		if reader, err := r.s.store.Resume(replstream.Position{ID: state.ID, Offset: state.End}); err == nil {
			r.decide(status.KindPartial, "stream_only", "it asked for no snapshot; we hold "+describeHistory(state.History), "offset", state.End)
			return r.feed(reader, r.fullLine(reader), func() error {
				rdb := rdbstream.Empty()
				return r.out.WriteString(rdbstream.LengthLine(int64(len(rdb))) + string(rdb))
			})
		}
		if err := w.wait("the stream", policy.NoHistory, func() string { return "we hold nothing" }); err != nil {
			return err
		}
	}
}

// feed sends the reply line, the snapshot if there is one, and then the stream
// for as long as the replica and the Reader last.
func (r *replica) feed(reader *backlog.Reader, line string, snapshot func() error) error {
	defer reader.Close()
	r.mu.Lock()
	r.reader, r.floor = reader, reader.Offset()
	r.mu.Unlock()

	// The store may stop the Reader while a send is blocked on the socket.
	ctx, cancel := context.WithCancel(r.ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer cancel()
	watcher.Go(func() {
		select {
		case <-reader.Done():
			r.drop(reader.Err())
		case <-ctx.Done():
		}
	})

	err := r.out.WriteString(line)
	if err == nil && r.offer.Psyncd && r.offer.Zstd {
		err = r.out.Compress()
	}
	state := status.ReplicaOnline
	if err == nil && snapshot != nil {
		state, err = status.ReplicaLoading, snapshot()
	}
	switch {
	case err != nil:
	case r.offer.SnapshotOnly:
		return r.out.Flush()
	default:
		r.setState(state)
		err = r.sendStream(reader)
	}
	if reader.Snapshot != nil && !r.settled.Load() && reader.Err() == backlog.ErrEvicted { //nolint:errorlint // never wrapped
		r.s.refresher.outcome(false)
	}
	return err
}

func (r *replica) sendSnapshot(reader *backlog.Reader) error {
	t := &transfer{peer: r.name(), started: time.Now(), total: reader.Snapshot.Size}
	r.mu.Lock()
	r.transfer = t
	r.mu.Unlock()
	r.setState(status.ReplicaSnapshot)
	defer r.s.logProgress(t, "sending a snapshot")()

	err := r.out.WriteString(rdbstream.LengthLine(t.total))
	for err == nil && t.done.Load() < t.total {
		var n int
		n, err = r.sendPaced(reader)
		t.done.Add(int64(n))
		r.s.journal.SnapshotOut.Add(int64(n))
		r.touch(&r.moved)
	}
	if err == nil {
		r.s.log.Info().Str("peer", t.peer).Int64("bytes", t.total).Stringer("took", time.Since(t.started).Round(time.Millisecond)).Msg("snapshot sent")
	}
	return err
}

func (r *replica) sendStream(reader *backlog.Reader) (err error) {
	tap := fanout.NewTap(reader)
	park := func(socket int) { r.s.hub.Park(tap, socket, r.ctx.Done()) }
	// Only what is already stored is paced, so a cap below the write rate cannot
	// keep a replica behind for ever.
	pacedTo := r.s.store.State().End
	for caughtUp := false; r.ctx.Err() == nil; {
		var n int
		if reader.Offset() < pacedTo {
			n, err = r.sendPaced(reader)
		} else {
			n, err = r.send(reader, liveChunk)
		}
		r.s.journal.StreamOut.Add(int64(n))
		if n > 0 && err == nil {
			continue
		}
		if flushErr := r.out.Flush(); err != nil || flushErr != nil {
			return cmp.Or(err, flushErr)
		}
		if !caughtUp && reader.Snapshot != nil {
			r.mu.Lock()
			r.settlesAt = new(reader.Offset())
			r.mu.Unlock()
			r.settle()
		}
		caughtUp, r.burst = true, 0
		r.out.Lend(park)
	}
	return r.ctx.Err()
}

// settle reports a full sync as a success once the replica has applied all that
// it took to catch up. The socket's buffers take that while it is still loading.
func (r *replica) settle() {
	r.mu.Lock()
	applied := r.settlesAt != nil && (!r.psync || (!r.lastAck.IsZero() && r.acked >= *r.settlesAt))
	r.mu.Unlock()
	if applied && !r.settled.Swap(true) {
		r.s.refresher.outcome(true)
	}
}

// sendPaced sends one chunk and then waits for as long as --sync-bandwidth says.
func (r *replica) sendPaced(reader *backlog.Reader) (int, error) {
	pacer := r.s.pacer
	n, err := r.send(reader, pacer.chunk)
	if delay := pacer.spend(n, reader.Snapshot == nil); err == nil && delay > 0 {
		r.paced.Store(true)
		defer r.paced.Store(false)
		if err = r.out.Flush(); err == nil && !pause(r.ctx, delay, nil) {
			err = r.ctx.Err()
		}
		r.touch(&r.moved)
	}
	return n, err
}

// send passes on up to a chunk, and makes way for live traffic after each whole one.
func (r *replica) send(reader *backlog.Reader, chunk int) (int, error) {
	n, err := r.out.Send(reader, chunk)
	if r.burst += n; r.burst >= chunk {
		r.burst = 0
		r.s.yielder.Yield()
	}
	return n, err
}

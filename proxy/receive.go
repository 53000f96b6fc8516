package proxy

import (
	"bufio"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

const progressEvery = 5 * time.Second

// transfer is the progress of a snapshot, in or out.
type transfer struct {
	peer    string
	started time.Time
	total   int64
	done    atomic.Int64
}

func (t *transfer) status() status.Transfer {
	return status.Transfer{Peer: t.peer, Started: t.started, Done: t.done.Load(), Total: t.total}
}

func (s *Server) logProgress(t *transfer, message string) (stop func()) {
	return every(progressEvery, func() {
		done := t.done.Load()
		event := s.log.Info().Str("peer", t.peer).Int64("bytes", done).
			Int64("bytes_per_second", int64(float64(done)/time.Since(t.started).Seconds()))
		if t.total > 0 {
			event.Int64("total", t.total).Int64("percent", done*100/t.total)
		}
		event.Msg(message)
	})
}

// transfers are the snapshots on their way in.
type transfers struct {
	mu   sync.Mutex
	list []*transfer
}

func (ts *transfers) add(t *transfer) (remove func()) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.list = append(ts.list, t)
	return func() {
		ts.mu.Lock()
		defer ts.mu.Unlock()
		ts.list = slices.DeleteFunc(ts.list, func(other *transfer) bool { return other == t })
	}
}

func (ts *transfers) status() []status.Transfer {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	list := []status.Transfer{}
	for _, t := range ts.list {
		list = append(list, t.status())
	}
	return list
}

// received is a whole and verified snapshot that is not in the store yet.
type received struct {
	*backlog.Incoming
	info backlog.Snapshot
	// marked says that it came with EOF framing.
	marked bool
}

// receive writes the snapshot that r is about to give, which was taken at a position.
func (s *Server) receive(r *bufio.Reader, at replstream.Position, peer string) (*received, error) {
	t := &transfer{peer: peer, started: time.Now()}
	rdb, err := rdbstream.Open(r)
	if err != nil {
		return nil, err
	}
	t.total = rdb.Size
	incoming, err := s.store.Receive(at, rdb.Size)
	if err != nil {
		return nil, err
	}
	defer s.incoming.add(t)()
	defer s.logProgress(t, "receiving a snapshot")()

	var tooLarge *backlog.BudgetError
	size, err := rdb.WriteTo(writerFunc(func(p []byte) (int, error) {
		t.done.Add(int64(len(p)))
		s.journal.SnapshotIn.Add(int64(len(p)))
		// Past the budget, read on to learn how much room it would take.
		if tooLarge == nil {
			if _, err := incoming.Write(p); err != nil && !errors.As(err, &tooLarge) {
				return 0, err
			}
		}
		return len(p), nil
	}))
	if tooLarge != nil {
		tooLarge.Need, tooLarge.Size = tooLarge.Need+size-tooLarge.Size, size
		err = tooLarge
	}
	if err != nil {
		incoming.Close()
		return nil, err
	}
	header := rdb.Header()
	return &received{Incoming: incoming, marked: rdb.Size == 0, info: backlog.Snapshot{
		Offset: at.Offset, Size: size, Taken: t.started, Version: header.Version, DB: header.DB, Empty: header.Empty,
	}}, nil
}

func (s *Server) logStored(got *received) {
	s.log.Info().Str("source", got.info.Source).Int64("offset", int64(got.info.Offset)).Int64("bytes", got.info.Size).
		Str("rdb", got.info.Version).Stringer("took", time.Since(got.info.Taken).Round(time.Millisecond)).Msg("snapshot stored")
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

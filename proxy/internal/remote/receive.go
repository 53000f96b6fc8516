package remote

import (
	"bufio"
	"errors"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

// Origin is the name of the upstream as a snapshot's source.
const Origin = "origin"

// Receiver writes incoming snapshots.
type Receiver struct {
	// Open is the store's way to begin one.
	Open    func(at replstream.Position, size int64) (*backlog.Incoming, error)
	Journal *journal.Journal
	// RefuseImport gives up on a snapshot that was taken during a slot import.
	RefuseImport bool
	// Begun, if set, is called when the snapshot's first line has come.
	Begun func()
}

// Snapshot is whole and verified, but not part of the store yet. It must be closed.
type Snapshot struct {
	*backlog.Incoming
	At   replstream.Position
	Info backlog.Snapshot
	// Marked says that it came with EOF framing.
	Marked bool
}

// Receive writes the snapshot that r is about to give, which was taken at a position.
func (rc Receiver) Receive(r *bufio.Reader, at replstream.Position, peer string) (*Snapshot, error) {
	t := &journal.Transfer{Peer: peer, Started: time.Now()}
	rdb, err := rdbstream.Open(r)
	if err != nil {
		return nil, err
	}
	if t.Total = rdb.Size; rc.Begun != nil {
		rc.Begun()
	}
	rdb.RefuseImport = rc.RefuseImport
	incoming, err := rc.Open(at, rdb.Size)
	if err != nil {
		return nil, err
	}
	defer rc.Journal.Receiving(t)()

	var tooLarge *backlog.BudgetError
	size, err := rdb.WriteTo(writerFunc(func(p []byte) (int, error) {
		t.Done.Add(int64(len(p)))
		rc.Journal.SnapshotIn.Add(int64(len(p)))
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
	return &Snapshot{Incoming: incoming, At: at, Marked: rdb.Size == 0, Info: backlog.Snapshot{
		Offset: at.Offset, Size: size, Taken: t.Started, Version: header.Version, DB: header.DB, Empty: header.Empty,
	}}, nil
}

// LogStored says that the store has taken the snapshot.
func (s *Snapshot) LogStored(j *journal.Journal) {
	j.Log.Info().Str("source", s.Info.Source).Int64("offset", int64(s.Info.Offset)).Int64("bytes", s.Info.Size).
		Str("rdb", s.Info.Version).Stringer("took", time.Since(s.Info.Taken).Round(time.Millisecond)).Msg("snapshot stored")
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

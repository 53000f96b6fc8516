package backlog

import (
	"slices"
	"strconv"

	"github.com/psyncd/psyncd/replstream"
)

// UnknownDB is replstream's.
const UnknownDB = replstream.UnknownDB

// Join starts a new history at a unit boundary, with no snapshot and no known
// database. Earlier lists the former ids of the stream, oldest first. The old
// history stays on disk until the budget needs the room. Only the writer may call it.
func (s *Store) Join(at replstream.Position, earlier []replstream.Position) error {
	earlier = slices.DeleteFunc(slices.Clone(earlier), func(p replstream.Position) bool { return p.ID == at.ID || p.Offset < at.Offset })
	return s.beginHistory(func(old *history) *history {
		return &history{ID: at.ID, Earlier: earlier, Start: at.Offset, End: mark{at.Offset, UnknownDB}, SnapshotSize: old.SnapshotSize}
	}, func() {})
}

// dbAt is the database selected at a boundary. Where the index does not know it,
// no SELECT has come yet, so any snapshot from before tells. A later one does not:
// a master names database 0 whenever it is about to send a SELECT anyway.
func (g *history) dbAt(at mark) int {
	if at.DB == UnknownDB {
		for _, b := range slices.Backward(g.Snapshots) {
			if b.Snapshot.Offset <= at.Offset {
				return b.Snapshot.DB
			}
		}
	}
	return at.DB
}

// selectAt is how a file of the writes after a boundary begins. If their database
// is unknown, redis-cli --pipe gets an error and applies none of them.
func (s *Store) selectAt(at mark) []byte {
	s.mu.Lock()
	db := s.Current.dbAt(at)
	s.mu.Unlock()
	if db != UnknownDB {
		return replstream.AppendRequest(nil, "SELECT", strconv.Itoa(db))
	}
	refusal := replstream.AppendRequest(replstream.AppendRequest(nil, "SELECT", "unknown"), "QUIT")
	s.opts.Log.Warn().Int64("offset", int64(at.Offset)).Msg("the database of the first abandoned writes is unknown; to apply them, run: " +
		"tail -c +" + strconv.Itoa(len(refusal)+1) + " FILE | redis-cli -n DB --pipe")
	return refusal
}

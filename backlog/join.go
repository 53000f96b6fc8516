package backlog

import (
	"slices"
	"strconv"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/replstream"
)

// UnknownDB is replstream's.
const UnknownDB = replstream.UnknownDB

// Join starts a new history at a unit boundary, with no snapshot and no known
// database. Earlier lists the former ids of the stream, oldest first. The old
// history stays on disk until the budget needs the room. Only the writer may call it.
func (s *Store) Join(at replstream.Position, earlier []replstream.Position) error {
	earlier = slices.DeleteFunc(slices.Clone(earlier), func(p replstream.Position) bool { return p.ID == at.ID || p.Offset < at.Offset })
	return s.beginHistory(func(old *manifest.History) *manifest.History {
		return &manifest.History{ID: at.ID, Earlier: earlier, Start: at.Offset, End: files.Mark{Offset: at.Offset, DB: UnknownDB}, SnapshotSize: old.SnapshotSize}
	}, func() {})
}

// selectAt is how a file of the writes after a boundary begins. If their database
// is unknown, redis-cli --pipe gets an error and applies none of them.
func (s *Store) selectAt(at files.Mark) []byte {
	s.mu.Lock()
	db := s.Current.DBAt(at)
	s.mu.Unlock()
	if db != UnknownDB {
		return replstream.AppendRequest(nil, "SELECT", strconv.Itoa(db))
	}
	refusal := replstream.AppendRequest(replstream.AppendRequest(nil, "SELECT", "unknown"), "QUIT")
	s.opts.Log.Warn().Int64("offset", int64(at.Offset)).Msg("the database of the first abandoned writes is unknown; to apply them, run: " +
		"tail -c +" + strconv.Itoa(len(refusal)+1) + " FILE | redis-cli -n DB --pipe")
	return refusal
}

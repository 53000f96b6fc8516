package backlog

import (
	"cmp"
	"maps"
	"slices"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/retention"
	"github.com/psyncd/psyncd/backlog/internal/survey"
)

// recover takes over what the survey found, and tidies the folder.
func (s *Store) recover() error {
	sv, err := s.surveyPatiently()
	if err != nil {
		return err
	}
	if sv.Torn == nil {
		sv.Torn = sv.Unindexed(s.fs, 0)
	}
	s.contents = sv.Manifest
	// The last process may have died before the rename of its manifest was durable.
	// A power loss would then bring back the manifest before it, which may list
	// files that this one does not. So those are deleted only after an fsync of the folder.
	s.adopt(sv, s.fs.SyncDir() == nil)
	s.mu.Lock()
	for _, damage := range sv.Found {
		s.reportDamage(damage)
	}
	s.mu.Unlock()
	if sv.Torn != nil {
		s.opts.Log.Warn().Str("file", s.path(sv.Torn.File)).Err(sv.Torn.Err).Int64("offset", int64(s.Current.End.Offset)).
			Msg("the end of the stream is torn or damaged; resuming from the last good offset")
	}
	for _, b := range sv.Damaged {
		s.keepDamaged(b)
	}
	// The tail counts as durable only after an fsync that succeeds.
	s.inherited = true
	for _, b := range sv.Tail {
		if err := s.trackUnsynced(b); err != nil {
			s.releaseWriter()
			return err
		}
	}
	s.newFiles = true
	s.resumeClock()
	s.measure()
	if s.mend() == nil {
		_ = s.moveAbandoned() // the janitor tries again
		s.trim(0)
	}
	return nil
}

// adopt sets up the account. Files that the manifest does not refer to are
// deleted with tidy, and else once the budget needs their room.
func (s *Store) adopt(sv *survey.Survey, tidy bool) {
	s.whole, s.head = s.Current.End, s.Current.End.Offset
	s.synced, s.ledger.End = sv.DurableEnd, sv.DurableEnd.Offset
	s.tail.Reset(s.Current.End)
	s.written.Store(int64(s.head))

	rest := maps.Clone(sv.Sizes)
	account := func(b *files.Blob) {
		b.DiskSize = rest[b.DataName()] + rest[b.IndexName()]
		s.space.used += b.DiskSize
		delete(rest, b.DataName())
		delete(rest, b.IndexName())
	}
	for _, hist := range manifest.Histories(&s.contents) {
		s.LargestSnapshot = max(s.LargestSnapshot, hist.SnapshotSize)
		for _, b := range hist.Blobs() {
			if account(b); b.Snapshot != nil {
				s.LargestSnapshot = max(s.LargestSnapshot, b.Snapshot.Size)
			}
		}
	}
	for _, m := range s.Moves {
		for _, b := range m.Segments {
			account(b)
		}
	}
	for _, b := range sv.Damaged {
		account(b)
	}
	serialOf := func(name string) uint64 { _, serial, _, _ := files.ParseName(name); return serial }
	for _, name := range slices.SortedFunc(maps.Keys(rest), func(a, b string) int { return cmp.Compare(serialOf(a), serialOf(b)) }) {
		switch _, _, suffix, ours := files.ParseName(name); {
		case !ours:
		case tidy && (suffix == files.SegmentSuffix || suffix == files.SnapshotSuffix || suffix == files.IndexSuffix):
			s.removeFiles(0, name)
		default:
			s.asides, s.space.used = append(s.asides, retention.Aside{Name: name, Size: rest[name]}), s.space.used+rest[name]
		}
	}
}

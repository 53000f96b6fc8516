package backlog

import (
	"errors"
	"slices"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/retention"
)

// setAside acts on err if it is damage to a blob of the current history.
func (s *Store) setAside(b *files.Blob, err error) {
	var damage *Damage
	if !errors.As(err, &damage) {
		return
	}
	// Only what is durable can go to a replaced history.
	_ = s.syncStream()

	s.mu.Lock()
	hist := s.Current
	held := slices.Contains(hist.Segments, b) || slices.Contains(hist.Snapshots, b)
	if s.closing || !held || (b.Snapshot == nil && damage.GoodAfter != 0 && damage.GoodAfter <= hist.Start) {
		s.mu.Unlock()
		return // deleted on purpose, or already dealt with
	}
	if s.inDoubt(b) {
		s.mu.Unlock()
		return // Prepare cuts it back, which costs less; what remains is checked again
	}
	writing := b.Snapshot == nil && b.Serial >= s.TailSerial && (b == hist.Segments[len(hist.Segments)-1] || b.To > hist.End.Offset)
	before, whole := hist.Excise(b, damage)
	if before != nil {
		s.doom(before.Cut(files.Mark{Offset: min(before.End.Offset, s.synced.Offset)}))
		s.retire(before)
	}
	s.stopReaders(damage, func(r *Reader) bool {
		return r.snapshot == b || (b.Snapshot == nil && r.Offset() < hist.Start)
	})
	s.reportDamage(damage)
	if b.Gone, s.ledger.Stale = whole, true; whole && writing && s.failure == nil {
		s.failure = damage // the writer must start a new segment
		s.behind.announce()
	}
	s.mu.Unlock()

	if whole {
		s.keepDamaged(b)
	}
	_ = s.commit() // a failure stays in s.failure
}

// reportDamage needs mu.
func (s *Store) reportDamage(damage *Damage) {
	s.counters.DamagedFiles++
	s.logLater(zerolog.ErrorLevel, "damaged file found; its damaged part is out of service").
		Str("file", s.path(damage.File)).Err(damage.Err).
		Int64("backlog_start", int64(s.Current.Start)).Int64("backlog_end", int64(s.Current.End.Offset)).
		Bool("snapshot_usable", s.Current.Newest() != nil)
}

// keepDamaged renames a blob's files, for the operator to look at.
func (s *Store) keepDamaged(b *files.Blob) {
	sizes, _ := s.fs.List() // without it the files count as empty until the next start
	var kept []retention.Aside
	for _, name := range []string{b.DataName(), b.IndexName()} {
		if s.fs.Rename(name, name+files.DamagedSuffix) == nil {
			kept = append(kept, retention.Aside{Name: name + files.DamagedSuffix, Size: sizes[name]})
		}
	}
	s.unlink(b)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range kept {
		s.asides, s.space.used = append(s.asides, a), s.space.used+a.Size
	}
}

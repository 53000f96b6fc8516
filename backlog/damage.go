package backlog

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/rs/zerolog"
)

// Damage says that a file of the store is missing, cut short or changed.
type Damage struct {
	// File is its name within the folder.
	File string
	Err  error
	// goodAfter is set if only a segment's bytes up to there are in doubt.
	goodAfter Offset
}

func (d *Damage) Error() string { return d.File + " is damaged: " + d.Err.Error() }

func (d *Damage) Unwrap() error { return d.Err }

func damagef(file, format string, args ...any) *Damage {
	return &Damage{File: file, Err: fmt.Errorf(format, args...)}
}

// checkSizes holds a blob against a listing of the folder.
func (v view) checkSizes(sizes map[string]int64) *Damage {
	for _, want := range []aside{{v.blob.dataName(), int64(v.to - v.blob.From)}, {v.blob.indexName(), v.records * recordSize}} {
		switch size, ok := sizes[want.name]; {
		case !ok:
			return &Damage{File: want.name, Err: fs.ErrNotExist}
		case size < want.size:
			return damagef(want.name, "it is cut short: %d of %d bytes", size, want.size)
		}
	}
	return nil
}

// excise takes damage out of a history. The stream after it stays, since that
// keeps the upstream link and the replicas in place; what lies before it, if
// anything, is returned as a history of its own. Whole reports that b is
// now in neither.
func (g *history) excise(b *blob, damage *Damage) (before *history, whole bool) {
	if b.Snapshot != nil {
		g.remove(b)
		return nil, true
	}
	i := slices.Index(g.Segments, b)
	whole = damage.goodAfter == 0 || damage.goodAfter > g.End.Offset
	start, kept := min(damage.goodAfter, b.To), i
	if whole {
		start, kept = min(b.To, g.End.Offset), i+1
	}
	before = &history{
		ID: g.ID, Earlier: g.Earlier, Start: min(g.Start, b.From), End: mark{Offset: b.From},
		Segments: slices.Clone(g.Segments[:i]), SnapshotSize: g.SnapshotSize,
		Reached: max(g.Reached, g.End.Offset), Rewinds: g.Rewinds,
	}
	for len(g.Snapshots) > 0 && g.Snapshots[0].Snapshot.Offset < start {
		before.Snapshots, g.Snapshots = append(before.Snapshots, g.Snapshots[0]), g.Snapshots[1:]
	}
	g.Segments, g.Start = g.Segments[kept:], max(g.Start, start)
	return before, whole
}

// setAside acts on err if it is damage to a blob of the current history.
func (s *Store) setAside(b *blob, err error) {
	var damage *Damage
	if !errors.As(err, &damage) {
		return
	}
	// Only what is durable can go to a replaced history.
	_ = s.syncStream()

	s.mu.Lock()
	g := s.Current
	held := slices.Contains(g.Segments, b) || slices.Contains(g.Snapshots, b)
	if s.closing || !held || (b.Snapshot == nil && damage.goodAfter != 0 && damage.goodAfter <= g.Start) {
		s.mu.Unlock()
		return // deleted on purpose, or already dealt with
	}
	if s.inDoubt(b) {
		s.mu.Unlock()
		return // Prepare cuts it back, which costs less; what remains is checked again
	}
	writing := b.Snapshot == nil && b.Serial >= s.TailSerial && (b == g.Segments[len(g.Segments)-1] || b.To > g.End.Offset)
	before, whole := g.excise(b, damage)
	if before != nil {
		s.doom(before.cut(mark{Offset: min(before.End.Offset, s.synced.Offset)}))
		s.retire(before)
	}
	s.stopReaders(damage, func(r *Reader) bool {
		return r.snapshot == b || (b.Snapshot == nil && r.Offset() < g.Start)
	})
	s.reportDamage(damage)
	if b.gone, s.ledger.stale = whole, true; whole && writing && s.failure == nil {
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
		Bool("snapshot_usable", s.Current.newest() != nil)
}

// keepDamaged renames a blob's files, for the operator to look at.
func (s *Store) keepDamaged(b *blob) {
	sizes, _ := s.fs.List() // without it the files count as empty until the next start
	var kept []aside
	for _, name := range []string{b.dataName(), b.indexName()} {
		if s.fs.Rename(name, name+damagedSuffix) == nil {
			kept = append(kept, aside{name + damagedSuffix, sizes[name]})
		}
	}
	s.unlink(b)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range kept {
		s.asides, s.space.used = append(s.asides, a), s.space.used+a.size
	}
}

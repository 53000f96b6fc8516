package backlog

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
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

// readFailure tells damage from errors that say nothing against the file's bytes.
func readFailure(file string, err error) error {
	switch {
	case vfs.Exhausted(err), errors.Is(err, fs.ErrPermission):
		return err
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return damagef(file, "it is cut short")
	}
	return &Damage{File: file, Err: err}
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

// excise takes damage out of a generation. The stream after it stays, since that
// keeps the upstream link and the replicas in place; what lies before it, if
// anything, is returned as a generation of its own. Whole reports that b is
// now in neither.
func (g *generation) excise(b *blob, damage *Damage) (before *generation, whole bool) {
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
	before = &generation{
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

// setAside acts on err if it is damage to a blob of the current generation.
func (s *Store) setAside(b *blob, err error) {
	var damage *Damage
	if !errors.As(err, &damage) {
		return
	}
	// Only what is durable can go to a replaced generation.
	_ = s.Sync()

	s.mu.Lock()
	g := s.Current
	if s.space.closing || !slices.Contains(g.blobs(), b) || (b.Snapshot == nil && damage.goodAfter != 0 && damage.goodAfter <= g.Start) {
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
	if b.gone, s.changed = whole, true; whole && writing && s.failure == nil {
		s.failure = damage // the writer must start a new segment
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
	s.opts.Log.Error().Str("file", s.path(damage.File)).Err(damage.Err).
		Int64("backlog_start", int64(s.Current.Start)).Int64("backlog_end", int64(s.Current.End.Offset)).
		Bool("snapshot_usable", s.Current.newest() != nil).
		Msg("damaged file found; its damaged part is out of service")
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

const (
	// The scrub reads scrubStep bytes every scrubTick: 16 MiB a second.
	scrubStep = 1 << 20
	scrubTick = time.Second / 16
	// It rests ten times as long as a pass took, within these bounds.
	minScrubRest = 5 * time.Second
	maxScrubRest = time.Hour
)

func (s *Store) keepScrubbing(ctx context.Context) {
	pause := func(d time.Duration) bool {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(d):
			return true
		}
	}
	for rest := time.Second; pause(rest); {
		start := time.Now()
		s.scrub(func(n int64) bool { return pause(scrubTick * time.Duration(n) / scrubStep) })
		rest = min(max(10*time.Since(start), minScrubRest), maxScrubRest)
	}
}

// scrubManifest writes the manifest again if a copy is bad.
func (s *Store) scrubManifest() {
	var found []*Damage
	s.commitMu.Lock()
	for _, name := range manifestNames {
		text, err := readFile(s.fs, name)
		if err == nil {
			_, _, err = decodeManifest(name, text)
		}
		if damage := (*Damage)(nil); errors.As(err, &damage) {
			found = append(found, damage)
		}
	}
	s.mu.Lock()
	if s.failure != nil {
		found = nil // Prepare will write it, and perhaps it never was
	}
	for _, damage := range found {
		s.reportDamage(damage)
	}
	s.mu.Unlock()
	s.commitMu.Unlock()
	if len(found) > 0 {
		_ = s.commit() // after a failure, the next pass tries again
	}
}

// scrub verifies the manifest and the current generation once. After each step
// it calls proceed with the bytes read, and stops if that returns false.
func (s *Store) scrub(proceed func(int64) bool) {
	s.scrubManifest()
	s.mu.Lock()
	var views []view
	for _, b := range s.Current.blobs() {
		views = append(views, b.view())
	}
	start := s.Current.Start
	s.mu.Unlock()

	// An open file reads well even after it was deleted, so look at the names too.
	if sizes, err := s.fs.List(); err == nil {
		for _, v := range views {
			if damage := v.checkSizes(sizes); damage != nil {
				s.setAside(v.blob, damage)
			}
		}
	}
	for _, v := range views {
		at := v.blob.From
		if v.blob.Snapshot == nil {
			at = max(at, start)
		}
		for at < v.to {
			good, err := s.scrubStep(v, at)
			if err != nil {
				s.setAside(v.blob, err)
				break
			}
			if !proceed(int64(good - at)) {
				return
			}
			at = good
		}
	}
}

func (s *Store) scrubStep(v view, at Offset) (Offset, error) {
	if err := v.blob.acquire(s.fs.Open); err != nil {
		return at, err
	}
	defer v.blob.release()
	good, err := v.verify(at, min(v.to, at+scrubStep), nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counters.ScrubbedBytes += int64(good - at)
	return good, err
}

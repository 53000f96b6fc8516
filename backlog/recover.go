package backlog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
)

// survey is what a folder holds, learned without changing it.
type survey struct {
	manifest
	sizes map[string]int64
	// found lists damage; damaged, the blobs that it has cost.
	found   []*Damage
	damaged []*blob
	// tail lists the segments with bytes past the manifest; torn is where they stop being good.
	tail []*blob
	torn *Damage
	// durableEnd is where the manifest ends.
	durableEnd mark
}

// surveyDir reads the manifest, holds it against the folder, and verifies what
// was written after it. A read error there ends the survey, unless isLost says to
// take the file for damaged.
func surveyDir(dir vfs.FS, isLost func(file string) bool) (*survey, error) {
	m, found, err := readManifest(dir)
	if err != nil {
		return nil, err
	}
	sizes, err := dir.List()
	if err != nil {
		return nil, err
	}
	if m == nil {
		for name := range sizes {
			if _, _, suffix, ours := parseName(name); ours && (suffix == segmentSuffix || suffix == snapshotSuffix) {
				return nil, fmt.Errorf("%s is there, but %s and %s are missing; %s", name, manifestNames[0], manifestNames[1], startAfresh)
			}
		}
		m = &manifest{Current: &history{}, NextSerial: 1}
	}
	sv := &survey{manifest: *m, sizes: sizes, found: found, durableEnd: m.Current.End}
	for _, g := range m.histories() {
		for _, b := range g.Segments {
			b.syncedRecords = b.Records
		}
		sv.checkFiles(g)
	}
	if err := sv.readTail(dir, isLost); err != nil {
		return nil, err
	}
	sv.Previous = slices.DeleteFunc(sv.Previous, (*history).empty)
	for name := range sizes {
		if _, serial, _, ours := parseName(name); ours {
			sv.NextSerial = max(sv.NextSerial, serial+1)
		}
	}
	return sv, nil
}

// checkFiles takes out of g the blobs whose files are missing or short.
func (sv *survey) checkFiles(g *history) {
	newest := g.newest()
	for _, b := range slices.Concat(g.Segments, g.Snapshots) {
		damage := b.view().checkSizes(sv.sizes)
		if damage == nil || !slices.Contains(g.blobs(), b) {
			continue
		}
		// Retention deletes first and writes the manifest afterwards.
		expendable := g != sv.Current || (b.Snapshot == nil && b == g.Segments[0]) || (b.Snapshot != nil && (b != newest || !g.usable(b)))
		trimmed := sv.Trimming && expendable && errors.Is(damage, fs.ErrNotExist)
		if !trimmed {
			sv.found, sv.damaged = append(sv.found, damage), append(sv.damaged, b)
		}
		if before, _ := g.excise(b, damage); before != nil && (!trimmed || len(before.Segments) > 0) {
			if before.Retired = g.Retired; g == sv.Current {
				before.Retired = time.Now()
			}
			sv.Previous = append(slices.Clip(sv.Previous), before)
			sv.checkFiles(before)
		}
	}
}

// readTail carries the current history on to the last unit boundary up to
// which every block is good.
func (sv *survey) readTail(dir vfs.FS, isLost func(file string) bool) error {
	g := sv.Current
	var tail []*blob
	for name := range sv.sizes {
		if from, serial, suffix, ours := parseName(name); ours && suffix == segmentSuffix && serial >= sv.TailSerial && from >= g.End.Offset {
			tail = append(tail, &blob{Serial: serial, From: from, To: from})
		}
	}
	slices.SortFunc(tail, func(a, b *blob) int { return cmp.Compare(a.Serial, b.Serial) })
	if n := len(g.Segments); n > 0 && g.Segments[n-1].Serial >= sv.TailSerial {
		tail, g.Segments = slices.Insert(tail, 0, g.Segments[n-1]), g.Segments[:n-1]
	}

	end, head := g.End, g.End.Offset
	for _, b := range tail {
		if b.To != head || g.ID == "" {
			continue // past a gap, or left by a rotation that failed
		}
		if b.From == end.Offset {
			b.Boundary = new(end)
		}
		err := sv.extend(dir, b, &end)
		g.Segments, sv.tail, head = append(g.Segments, b), append(sv.tail, b), b.To
		if unreadable := (*readError)(nil); errors.As(err, &unreadable) && unreadable.blamesFile() && isLost(unreadable.file) {
			err = unreadable.damage()
		}
		if errors.As(err, &sv.torn) {
			break
		}
		if err != nil {
			return err
		}
	}
	dropped := g.cut(end)
	sv.tail = slices.DeleteFunc(sv.tail, func(b *blob) bool { return slices.Contains(dropped, b) })
	return nil
}

// extend takes in a segment's good blocks past To, moving end to each boundary.
func (sv *survey) extend(dir vfs.FS, b *blob, end *mark) error {
	if err := b.acquire(dir.Open); err != nil {
		return err
	}
	defer b.release()
	// Only the records that the manifest counts are sure to be searchable.
	n, err := b.view().find(b.To)
	if err != nil {
		return err
	}
	v := view{blob: b, to: noLimit, records: sv.sizes[b.indexName()] / recordSize}
	if n >= v.records {
		return nil
	}
	_, err = v.verifyFrom(n, b.To, noLimit, func(good block) {
		n++
		if b.To, b.Records = good.to, n; good.whole {
			*end = mark{good.to, good.db}
		}
	})
	if n == v.records {
		return nil // it ran to the end of the index
	}
	return err
}

// recover takes over what the survey found, and tidies the folder.
func (s *Store) recover() error {
	sv, err := s.surveyPatiently()
	if err != nil {
		return err
	}
	if sv.torn == nil {
		sv.torn = sv.unindexed(s.fs, 0)
	}
	s.manifest = sv.manifest
	// The last process may have died before the rename of its manifest was durable.
	// A power loss would then bring back the manifest before it, which may list
	// files that this one does not. So those are deleted only after an fsync of the folder.
	s.adopt(sv, s.fs.SyncDir() == nil)
	s.mu.Lock()
	for _, damage := range sv.found {
		s.reportDamage(damage)
	}
	s.mu.Unlock()
	if sv.torn != nil {
		s.opts.Log.Warn().Str("file", s.path(sv.torn.File)).Err(sv.torn.Err).Int64("offset", int64(s.Current.End.Offset)).
			Msg("the end of the stream is torn or damaged; resuming from the last good offset")
	}
	for _, b := range sv.damaged {
		s.keepDamaged(b)
	}
	// The tail counts as durable only after an fsync that succeeds.
	s.inherited = true
	for _, b := range sv.tail {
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
func (s *Store) adopt(sv *survey, tidy bool) {
	s.whole, s.head = s.Current.End, s.Current.End.Offset
	s.synced, s.ledger.end = sv.durableEnd, sv.durableEnd.Offset
	s.tail.reset(s.Current.End)
	s.written.Store(int64(s.head))

	rest := maps.Clone(sv.sizes)
	account := func(b *blob) {
		b.diskSize = rest[b.dataName()] + rest[b.indexName()]
		s.space.used += b.diskSize
		delete(rest, b.dataName())
		delete(rest, b.indexName())
	}
	for _, g := range s.histories() {
		s.LargestSnapshot = max(s.LargestSnapshot, g.SnapshotSize)
		for _, b := range g.blobs() {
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
	for _, b := range sv.damaged {
		account(b)
	}
	serialOf := func(name string) uint64 { _, serial, _, _ := parseName(name); return serial }
	for _, name := range slices.SortedFunc(maps.Keys(rest), func(a, b string) int { return cmp.Compare(serialOf(a), serialOf(b)) }) {
		switch _, _, suffix, ours := parseName(name); {
		case !ours:
		case tidy && (suffix == segmentSuffix || suffix == snapshotSuffix || suffix == indexSuffix):
			s.removeFiles(0, name)
		default:
			s.asides, s.space.used = append(s.asides, aside{name, rest[name]}), s.space.used+rest[name]
		}
	}
}

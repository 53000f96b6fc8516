// Package survey learns what a store's folder holds, without changing it. Both
// recovery and the readers outside the process start from that.
package survey

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// Offset is replstream's.
type Offset = replstream.Offset

// Survey is what a folder holds, learned without changing it.
type Survey struct {
	manifest.Manifest
	Sizes map[string]int64
	// Found lists damage; damaged, the blobs that it has cost.
	Found   []*files.Damage
	Damaged []*files.Blob
	// Tail lists the segments with bytes past the manifest; torn is where they stop being good.
	Tail []*files.Blob
	Torn *files.Damage
	// DurableEnd is where the manifest ends.
	DurableEnd files.Mark
}

// Take reads the manifest, holds it against the folder, and verifies what
// was written after it. A read error there ends the survey, unless isLost says to
// take the file for damaged.
func Take(dir vfs.FS, isLost func(file string) bool) (*Survey, error) {
	m, found, err := manifest.Read(dir)
	if err != nil {
		return nil, err
	}
	sizes, err := dir.List()
	if err != nil {
		return nil, err
	}
	if m == nil {
		for name := range sizes {
			if _, _, suffix, ours := files.ParseName(name); ours && (suffix == files.SegmentSuffix || suffix == files.SnapshotSuffix) {
				return nil, fmt.Errorf("%s is there, but %s and %s are missing; %s", name, manifest.Names[0], manifest.Names[1], manifest.StartAfresh)
			}
		}
		m = &manifest.Manifest{Current: &manifest.History{}, NextSerial: 1}
	}
	sv := &Survey{Manifest: *m, Sizes: sizes, Found: found, DurableEnd: m.Current.End}
	for _, h := range manifest.Histories(m) {
		for _, b := range h.Segments {
			b.SyncedRecords = b.Records
		}
		sv.checkFiles(h)
	}
	if err := sv.readTail(dir, isLost); err != nil {
		return nil, err
	}
	sv.Previous = slices.DeleteFunc(sv.Previous, (*manifest.History).Empty)
	for name := range sizes {
		if _, serial, _, ours := files.ParseName(name); ours {
			sv.NextSerial = max(sv.NextSerial, serial+1)
		}
	}
	return sv, nil
}

// checkFiles takes out of h the blobs whose files are missing or short.
func (sv *Survey) checkFiles(h *manifest.History) {
	newest := h.Newest()
	for _, b := range slices.Concat(h.Segments, h.Snapshots) {
		damage := b.View().CheckSizes(sv.Sizes)
		if damage == nil || !slices.Contains(h.Blobs(), b) {
			continue
		}
		// Retention deletes first and writes the manifest afterwards.
		expendable := h != sv.Current || (b.Snapshot == nil && b == h.Segments[0]) || (b.Snapshot != nil && (b != newest || !h.Usable(b)))
		trimmed := sv.Trimming && expendable && errors.Is(damage, fs.ErrNotExist)
		if !trimmed {
			sv.Found, sv.Damaged = append(sv.Found, damage), append(sv.Damaged, b)
		}
		if before, _ := h.Excise(b, damage); before != nil && (!trimmed || len(before.Segments) > 0) {
			if before.Retired = h.Retired; h == sv.Current {
				before.Retired = time.Now()
			}
			sv.Previous = append(slices.Clip(sv.Previous), before)
			sv.checkFiles(before)
		}
	}
}

// readTail carries the current history on to the last unit boundary up to
// which every block is good.
func (sv *Survey) readTail(dir vfs.FS, isLost func(file string) bool) error {
	h := sv.Current
	var tail []*files.Blob
	for name := range sv.Sizes {
		if from, serial, suffix, ours := files.ParseName(name); ours && suffix == files.SegmentSuffix && serial >= sv.TailSerial && from >= h.End.Offset {
			tail = append(tail, &files.Blob{Serial: serial, From: from, To: from})
		}
	}
	slices.SortFunc(tail, func(a, b *files.Blob) int { return cmp.Compare(a.Serial, b.Serial) })
	if n := len(h.Segments); n > 0 && h.Segments[n-1].Serial >= sv.TailSerial {
		tail, h.Segments = slices.Insert(tail, 0, h.Segments[n-1]), h.Segments[:n-1]
	}

	end, head := h.End, h.End.Offset
	for _, b := range tail {
		if b.To != head || h.ID == "" {
			continue // past a gap, or left by a rotation that failed
		}
		if b.From == end.Offset {
			b.Boundary = new(end)
		}
		err := sv.extend(dir, b, &end)
		h.Segments, sv.Tail, head = append(h.Segments, b), append(sv.Tail, b), b.To
		if unreadable := (*files.ReadError)(nil); errors.As(err, &unreadable) && unreadable.BlamesFile() && isLost(unreadable.File) {
			err = unreadable.Damage()
		}
		if errors.As(err, &sv.Torn) {
			break
		}
		if err != nil {
			return err
		}
	}
	dropped := h.Cut(end)
	sv.Tail = slices.DeleteFunc(sv.Tail, func(b *files.Blob) bool { return slices.Contains(dropped, b) })
	return nil
}

// extend takes in a segment's good blocks past To, moving end to each boundary.
func (sv *Survey) extend(dir vfs.FS, b *files.Blob, end *files.Mark) error {
	if err := b.Acquire(dir.Open); err != nil {
		return err
	}
	defer b.Release()
	// Only the records that the manifest counts are sure to be searchable.
	n, err := b.View().Find(b.To)
	if err != nil {
		return err
	}
	v := files.View{Blob: b, To: files.NoLimit, Records: sv.Sizes[b.IndexName()] / files.RecordSize}
	if n >= v.Records {
		return nil
	}
	_, err = v.VerifyFrom(n, b.To, files.NoLimit, func(good files.Block) {
		n++
		if b.To, b.Records = good.To, n; good.Whole {
			*end = files.Mark{Offset: good.To, DB: good.DB}
		}
	})
	if n == v.Records {
		return nil // it ran to the end of the index
	}
	return err
}

// Unindexed finds an index that has lost records which no manifest counts yet.
// To the survey that looks like the end of the stream.
func (sv *Survey) Unindexed(dir vfs.FS, allowed int64) *files.Damage {
	for _, name := range slices.Sorted(maps.Keys(sv.Sizes)) {
		from, serial, suffix, ours := files.ParseName(name)
		if !ours || suffix != files.SegmentSuffix || serial < sv.TailSerial || from > sv.Current.End.Offset {
			continue
		}
		b := &files.Blob{Serial: serial, From: from}
		if b.Acquire(dir.Open) != nil {
			continue // the survey has judged it
		}
		v, last, err := files.View{Blob: b, Records: sv.Sizes[b.IndexName()] / files.RecordSize}, files.Block{To: from}, error(nil)
		if v.Records > 0 {
			last, err = v.Block(v.Records - 1)
		}
		b.Release()
		if err == nil && sv.Sizes[name]-int64(last.To-from) > allowed {
			return files.Damagef(b.IndexName(), "it ends at offset %d, before its segment", last.To)
		}
	}
	return nil
}

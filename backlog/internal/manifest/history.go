package manifest

import (
	"slices"
	"sort"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/replstream"
)

// History is one unbroken stream with its snapshots. A full sync starts a
// new one.
type History struct {
	ID      replstream.ID         `json:"id"`
	Earlier []replstream.Position `json:"earlier,omitempty"`
	Start   Offset                `json:"start"`
	End     files.Mark            `json:"end"`
	// Segments are in order and without gaps; the first may begin before Start.
	Segments []*files.Blob `json:"segments"`
	// Snapshots are in order of offset.
	Snapshots []*files.Blob `json:"snapshots"`
	// SnapshotSize outlives the snapshots, as the best guess at the next one's.
	SnapshotSize int64     `json:"snapshot_size"`
	Retired      time.Time `json:"retired,omitzero"`
	// Reached is where it ended before it lost its last segments, if it has.
	Reached Offset   `json:"reached,omitempty"`
	Rewinds []Rewind `json:"rewinds,omitempty"`
}

// Rewind records that the stream in (Offset, Reached] was abandoned.
type Rewind struct {
	Offset  Offset `json:"offset"`
	Reached Offset `json:"reached"`
	// Since is when the first of it arrived, and At when it was abandoned.
	Since time.Time `json:"since"`
	At    time.Time `json:"at"`
	// File has the writes. In an Archive it is empty if that has been deleted.
	File string `json:"file"`
	// ID is the replication id that they were made under, if that was recorded.
	ID replstream.ID `json:"id,omitempty"`
}

// maxRewinds bounds the manifest when a pair of masters flaps.
const maxRewinds = 64

// Rewound records a rewind, and forgets those whose stream has gone.
func (h *History) Rewound(r Rewind) {
	kept := slices.DeleteFunc(slices.Clone(h.Rewinds), func(old Rewind) bool { return old.Reached <= h.Start })
	h.Rewinds = append(kept[max(len(kept)+1-maxRewinds, 0):], r)
}

// Usable reports whether the stream after a snapshot is held.
func (h *History) Usable(snapshot *files.Blob) bool {
	return snapshot.Snapshot.Offset >= h.Start && snapshot.Snapshot.Offset <= h.End.Offset
}

// Newest returns the snapshot that a new replica would get, or nil.
func (h *History) Newest() *files.Blob {
	if n := len(h.Snapshots); n > 0 && h.Usable(h.Snapshots[n-1]) {
		return h.Snapshots[n-1]
	}
	return nil
}

// Oldest returns the snapshot that the earliest restore would start from, or nil.
func (h *History) Oldest() *files.Blob {
	i := sort.Search(len(h.Snapshots), func(i int) bool { return h.Snapshots[i].Snapshot.Offset >= h.Start })
	if i < len(h.Snapshots) && h.Usable(h.Snapshots[i]) {
		return h.Snapshots[i]
	}
	return nil
}

// Empty reports whether it has no file left.
func (h *History) Empty() bool { return len(h.Snapshots)+len(h.Segments) == 0 }

// SegmentAfter returns the segment that holds the byte after offset, or nil.
func (h *History) SegmentAfter(offset Offset) *files.Blob {
	i := sort.Search(len(h.Segments), func(i int) bool { return h.Segments[i].To > offset })
	if i == len(h.Segments) || h.Segments[i].From > offset {
		return nil
	}
	return h.Segments[i]
}

// Fork makes id the current one; all others end at offset or before. The stream
// has come as far as end.
//
// A master that was promoted at offset says database 0 in its snapshots until
// it has sent a SELECT. The new stream may be its ancestor's, which goes on
// without one. So that master's id ends a byte earlier, and such snapshots are
// dropped and returned.
func (h *History) Fork(id replstream.ID, offset Offset, end files.Mark) (dropped []*files.Blob) {
	// A new slice, since Histories that were handed out share the old one.
	var earlier []replstream.Position
	last := offset
	for _, p := range append(slices.Clone(h.Earlier), replstream.Position{ID: h.ID, Offset: files.NoLimit}) {
		forkedHere := p.Offset == offset
		if p.Offset = min(p.Offset, last); p.ID != id && p.Offset >= h.Start {
			earlier = append(earlier, p)
		}
		if forkedHere && (end.DB != 0 || offset > end.Offset) {
			last = offset - 1
		}
	}
	h.ID, h.Earlier = id, earlier
	for _, b := range h.Snapshots {
		if last < offset && b.Snapshot.Offset == offset && b.Snapshot.DB != end.DB {
			h.Remove(b)
			dropped = append(dropped, b)
		}
	}
	return dropped
}

// Cut ends the history at a boundary and returns the blobs that lie past it.
// No file changes, because a socket may still refer to its pages.
func (h *History) Cut(at files.Mark) (dropped []*files.Blob) {
	drop := func(blobs []*files.Blob, past func(*files.Blob) bool) []*files.Blob {
		i := len(blobs)
		for i > 0 && past(blobs[i-1]) {
			i--
		}
		dropped = append(dropped, blobs[i:]...)
		return slices.Clip(blobs[:i])
	}
	h.End, h.Start = at, min(h.Start, at.Offset)
	h.Snapshots = drop(h.Snapshots, func(b *files.Blob) bool { return b.Snapshot.Offset > at.Offset })
	h.Segments = drop(h.Segments, func(b *files.Blob) bool { return b.From >= at.Offset })
	if n := len(h.Segments); n > 0 {
		h.Segments[n-1].To = min(h.Segments[n-1].To, at.Offset)
	}
	return dropped
}

// Remove takes a blob out. A segment must be the first or the last.
func (h *History) Remove(b *files.Blob) {
	switch n := len(h.Segments); {
	case b.Snapshot != nil:
		h.Snapshots = slices.DeleteFunc(slices.Clone(h.Snapshots), func(other *files.Blob) bool { return other == b })
	case h.Segments[0] == b:
		h.Segments, h.Start = h.Segments[1:], max(h.Start, min(b.To, h.End.Offset))
	default:
		h.Reached = max(h.Reached, h.End.Offset)
		h.Segments, h.End = slices.Clip(h.Segments[:n-1]), files.Mark{Offset: b.From}
	}
}

// Blobs lists the snapshots, and then the segments.
func (h *History) Blobs() []*files.Blob { return slices.Concat(h.Snapshots, h.Segments) }

// SnapshotAlone is a history of one snapshot, whose stream had come as far as end.
func SnapshotAlone(b *files.Blob, end replstream.Position) *History {
	sn := b.Snapshot
	return &History{
		ID: end.ID, Start: sn.Offset, End: files.Mark{Offset: sn.Offset, DB: sn.DB}, Reached: end.Offset,
		Snapshots: []*files.Blob{b}, SnapshotSize: sn.Size,
	}
}

// Excise takes damage out of a history. The stream after it stays, since that
// keeps the upstream link and the replicas in place; what lies before it, if
// anything, is returned as a history of its own. Whole reports that b is
// now in neither.
func (h *History) Excise(b *files.Blob, damage *files.Damage) (before *History, whole bool) {
	if b.Snapshot != nil {
		h.Remove(b)
		return nil, true
	}
	i := slices.Index(h.Segments, b)
	whole = damage.GoodAfter == 0 || damage.GoodAfter > h.End.Offset
	start, kept := min(damage.GoodAfter, b.To), i
	if whole {
		start, kept = min(b.To, h.End.Offset), i+1
	}
	before = &History{
		ID: h.ID, Earlier: h.Earlier, Start: min(h.Start, b.From), End: files.Mark{Offset: b.From},
		Segments: slices.Clone(h.Segments[:i]), SnapshotSize: h.SnapshotSize,
		Reached: max(h.Reached, h.End.Offset), Rewinds: h.Rewinds,
	}
	for len(h.Snapshots) > 0 && h.Snapshots[0].Snapshot.Offset < start {
		before.Snapshots, h.Snapshots = append(before.Snapshots, h.Snapshots[0]), h.Snapshots[1:]
	}
	h.Segments, h.Start = h.Segments[kept:], max(h.Start, start)
	return before, whole
}

// DBAt is the database selected at a boundary. Where the index does not know it,
// no SELECT has come yet, so any snapshot from before tells. A later one does not:
// a master names database 0 whenever it is about to send a SELECT anyway.
func (h *History) DBAt(at files.Mark) int {
	if at.DB == replstream.UnknownDB {
		for _, b := range slices.Backward(h.Snapshots) {
			if b.Snapshot.Offset <= at.Offset {
				return b.Snapshot.DB
			}
		}
	}
	return at.DB
}

// LastSerial is that of its newest file.
func (h *History) LastSerial() (serial uint64) {
	for _, b := range h.Blobs() {
		serial = max(serial, b.Serial)
	}
	return serial
}

// RewindOf returns the rewind that saved a file.
func RewindOf(file string, histories []*History) (Rewind, bool) {
	for _, h := range histories {
		for _, r := range h.Rewinds {
			if r.File == file {
				return r, true
			}
		}
	}
	return Rewind{}, false
}

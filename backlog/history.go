package backlog

import (
	"math"
	"slices"
	"sort"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

// Offset is replstream's; it is repeated here because nearly every line needs it.
type Offset = replstream.Offset

const noLimit = Offset(math.MaxInt64)

// History says which positions the store can resume from. It is the zero
// History until the first snapshot has arrived.
type History struct {
	// ID is the current replication id.
	ID replstream.ID
	// The stream in (Start, End] is held. End is always a unit boundary.
	Start, End Offset
	// Earlier lists former ids, oldest first, each with the last offset up to
	// which its bytes are ours. That offset may lie past End.
	Earlier []replstream.Position
}

// Limit is the last offset at which a replica that knows id has our bytes.
func (h History) Limit(id replstream.ID) (last Offset, known bool) {
	if id == h.ID {
		return noLimit, id != ""
	}
	for _, earlier := range h.Earlier {
		if earlier.ID == id {
			return earlier.Offset, true
		}
	}
	return 0, false
}

// Passes reports whether p is on this history, even if before Start or past End.
func (h History) Passes(p replstream.Position) bool {
	last, known := h.Limit(p.ID)
	return known && p.Offset <= last
}

// Holds reports whether the stream that follows p is ours to give.
func (h History) Holds(p replstream.Position) bool {
	return h.Passes(p) && p.Offset >= h.Start && p.Offset <= h.End
}

// Snapshot describes a stored RDB file.
type Snapshot struct {
	// Offset is the last stream byte whose effect it contains.
	Offset Offset    `json:"offset"`
	Size   int64     `json:"size"`
	Taken  time.Time `json:"taken"`
	// Version is the RDB's magic, and DB the database selected at Offset.
	Version string `json:"version"`
	DB      int    `json:"db"`
	Empty   bool   `json:"empty,omitempty"`
	Source  string `json:"source"`
}

// mark is a unit boundary, with the database selected there.
type mark struct {
	Offset Offset `json:"offset"`
	DB     int    `json:"db"`
}

// history is one unbroken stream with its snapshots. A full sync starts a
// new one. The exported fields are the manifest's.
type history struct {
	ID      replstream.ID         `json:"id"`
	Earlier []replstream.Position `json:"earlier,omitempty"`
	Start   Offset                `json:"start"`
	End     mark                  `json:"end"`
	// Segments are in order and without gaps; the first may begin before Start.
	Segments []*blob `json:"segments"`
	// Snapshots are in order of offset.
	Snapshots []*blob `json:"snapshots"`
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

func (g *history) rewound(r Rewind) {
	kept := slices.DeleteFunc(slices.Clone(g.Rewinds), func(old Rewind) bool { return old.Reached <= g.Start })
	g.Rewinds = append(kept[max(len(kept)+1-maxRewinds, 0):], r)
}

func (g *history) span() History {
	return History{ID: g.ID, Start: g.Start, End: g.End.Offset, Earlier: g.Earlier}
}

// usable reports whether the stream after a snapshot is held.
func (g *history) usable(snapshot *blob) bool {
	return snapshot.Snapshot.Offset >= g.Start && snapshot.Snapshot.Offset <= g.End.Offset
}

// newest returns the snapshot that a new replica would get, or nil.
func (g *history) newest() *blob {
	if n := len(g.Snapshots); n > 0 && g.usable(g.Snapshots[n-1]) {
		return g.Snapshots[n-1]
	}
	return nil
}

// oldest returns the snapshot that the earliest restore would start from, or nil.
func (g *history) oldest() *blob {
	i := sort.Search(len(g.Snapshots), func(i int) bool { return g.Snapshots[i].Snapshot.Offset >= g.Start })
	if i < len(g.Snapshots) && g.usable(g.Snapshots[i]) {
		return g.Snapshots[i]
	}
	return nil
}

func (g *history) empty() bool { return len(g.Snapshots)+len(g.Segments) == 0 }

// segmentAfter returns the segment that holds the byte after offset, or nil.
func (g *history) segmentAfter(offset Offset) *blob {
	i := sort.Search(len(g.Segments), func(i int) bool { return g.Segments[i].To > offset })
	if i == len(g.Segments) || g.Segments[i].From > offset {
		return nil
	}
	return g.Segments[i]
}

// fork makes id the current one; all others end at offset or before. The stream
// has come as far as end.
//
// A master that was promoted at offset says database 0 in its snapshots until
// it has sent a SELECT. The new stream may be its ancestor's, which goes on
// without one. So that master's id ends a byte earlier, and such snapshots are
// dropped and returned.
func (g *history) fork(id replstream.ID, offset Offset, end mark) (dropped []*blob) {
	// A new slice, since Histories that were handed out share the old one.
	var earlier []replstream.Position
	last := offset
	for _, p := range append(slices.Clone(g.Earlier), replstream.Position{ID: g.ID, Offset: noLimit}) {
		forkedHere := p.Offset == offset
		if p.Offset = min(p.Offset, last); p.ID != id && p.Offset >= g.Start {
			earlier = append(earlier, p)
		}
		if forkedHere && (end.DB != 0 || offset > end.Offset) {
			last = offset - 1
		}
	}
	g.ID, g.Earlier = id, earlier
	for _, b := range g.Snapshots {
		if last < offset && b.Snapshot.Offset == offset && b.Snapshot.DB != end.DB {
			g.remove(b)
			dropped = append(dropped, b)
		}
	}
	return dropped
}

// cut ends the history at a boundary and returns the blobs that lie past it.
// No file changes, because a socket may still refer to its pages.
func (g *history) cut(at mark) (dropped []*blob) {
	drop := func(blobs []*blob, past func(*blob) bool) []*blob {
		i := len(blobs)
		for i > 0 && past(blobs[i-1]) {
			i--
		}
		dropped = append(dropped, blobs[i:]...)
		return slices.Clip(blobs[:i])
	}
	g.End, g.Start = at, min(g.Start, at.Offset)
	g.Snapshots = drop(g.Snapshots, func(b *blob) bool { return b.Snapshot.Offset > at.Offset })
	g.Segments = drop(g.Segments, func(b *blob) bool { return b.From >= at.Offset })
	if n := len(g.Segments); n > 0 {
		g.Segments[n-1].To = min(g.Segments[n-1].To, at.Offset)
	}
	return dropped
}

// remove takes a blob out. A segment must be the first or the last.
func (g *history) remove(b *blob) {
	switch n := len(g.Segments); {
	case b.Snapshot != nil:
		g.Snapshots = slices.DeleteFunc(slices.Clone(g.Snapshots), func(other *blob) bool { return other == b })
	case g.Segments[0] == b:
		g.Segments, g.Start = g.Segments[1:], max(g.Start, min(b.To, g.End.Offset))
	default:
		g.Reached = max(g.Reached, g.End.Offset)
		g.Segments, g.End = slices.Clip(g.Segments[:n-1]), mark{Offset: b.From}
	}
}

func (g *history) blobs() []*blob { return slices.Concat(g.Snapshots, g.Segments) }

// snapshotAlone is a history of one snapshot, whose stream had come as far as end.
func snapshotAlone(b *blob, end replstream.Position) *history {
	sn := b.Snapshot
	return &history{
		ID: end.ID, Start: sn.Offset, End: mark{sn.Offset, sn.DB}, Reached: end.Offset,
		Snapshots: []*blob{b}, SnapshotSize: sn.Size,
	}
}

package backlog

import (
	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/replstream"
)

// Offset is replstream's; it is repeated here because nearly every line needs it.
type Offset = replstream.Offset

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
		return files.NoLimit, id != ""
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

func span(hist *manifest.History) History {
	return History{ID: hist.ID, Start: hist.Start, End: hist.End.Offset, Earlier: hist.Earlier}
}

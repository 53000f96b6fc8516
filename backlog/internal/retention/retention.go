// Package retention chooses what the store gives up when it needs room. It is a
// pure function of Holdings: it changes nothing, and uses no disk, clock or lock.
package retention

import (
	"slices"
	"strings"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/replstream"
)

// Offset is replstream's.
type Offset = replstream.Offset

// Aside is a file kept for the operator: abandoned writes, or a damaged file.
type Aside struct {
	Name string
	Size int64
}

// Abandoned tells abandoned writes from a damaged file.
func (a Aside) Abandoned() bool {
	return strings.HasSuffix(a.Name, files.AbandonSuffix)
}

// keepAbandoned is how long abandoned writes outrank the snapshot in service,
// which the origin can give again. An operator needs time to find them.
const keepAbandoned = 24 * time.Hour

// Holdings is all that the choice of what to delete depends on. Its methods
// change nothing and use neither disk nor clock.
type Holdings struct {
	Current  *manifest.History
	Previous []*manifest.History
	Asides   []Aside
	Pinned   func(*files.Blob) bool
	// Only a segment from TailSerial on can still grow.
	TailSerial uint64
	// RestoreFrom is the time that should stay restorable; zero if none is asked for.
	RestoreFrom, Now time.Time
	Budget           int64
}

// Victim is a blob of a history, an aside, an unfinished snapshot, or nothing.
type Victim struct {
	Of       *manifest.History
	Blob     *files.Blob
	Aside    *Aside
	Incoming bool
}

func (v Victim) found() bool { return v != Victim{} }

// choose returns what is missed least, among what a claim may take.
func (h Holdings) choose(c Claim) Victim {
	if c == MayTakeHarmless {
		return h.harmless()
	}
	if v := h.expendable(); v.found() || c == MayTakeExpendable {
		return v
	}
	return h.lastResort()
}

// harmless returns what can go without cost to a replica, the snapshot in
// service, the restore window, a replaced history or abandoned writes.
func (h Holdings) harmless() Victim {
	newest, anchor := h.Current.Newest(), h.anchor()
	return first(
		h.useless(),
		h.excessDamaged(),
		h.oldestSegmentBefore(anchor),
		h.snapshot(func(_ int, b *files.Blob) bool { return b != newest && b != anchor && !h.Pinned(b) }),
	)
}

// Reclaimable is how many bytes of the histories choose would give to a claim
// that may not take all.
func (h Holdings) Reclaimable(c Claim) (size int64) {
	hist := h.Current
	newest, oldestKept := hist.Newest(), h.anchor()
	if c == MayTakeExpendable {
		oldestKept = newest
		for _, p := range h.Previous {
			for _, b := range p.Blobs() {
				if p != h.lastCopy() {
					size += b.DiskSize
				}
			}
		}
		for _, a := range h.Asides {
			if h.staleAbandoned(a) {
				size += a.Size
			}
		}
	}
	for _, b := range hist.Snapshots {
		if b != newest && b != oldestKept && !h.Pinned(b) {
			size += b.DiskSize
		}
	}
	for _, b := range hist.Segments[:max(len(hist.Segments)-1, 0)] {
		if h.Pinned(b) || (oldestKept != nil && b.To > oldestKept.Snapshot.Offset) {
			break
		}
		size += b.DiskSize
	}
	return size
}

// useless returns a snapshot that the stream has left behind and nobody reads.
func (h Holdings) useless() Victim {
	return h.snapshot(func(_ int, b *files.Blob) bool { return !h.Current.Usable(b) && !h.Pinned(b) })
}

// expendable returns what is missed least, among what can go without dropping a
// replica or the snapshot in service.
func (h Holdings) expendable() Victim {
	hist := h.Current
	newest, anchor := hist.Newest(), h.anchor()
	old := func(p *manifest.History) bool { return h.RestoreFrom.IsZero() || p.Retired.Before(h.RestoreFrom) }
	superseded := func(_ int, b *files.Blob) bool { return b != newest && !h.Pinned(b) }
	return first(
		h.useless(),
		h.excessDamaged(),
		h.fromPrevious(old),
		// The last but one stays a while: a rewind may go back past the newest.
		h.snapshot(func(i int, b *files.Blob) bool {
			return superseded(i, b) && i < len(hist.Snapshots)-2 && anchor != nil && b.Snapshot.Offset < anchor.Snapshot.Offset
		}),
		h.oldestSegmentBefore(anchor),
		h.fromPrevious(func(*manifest.History) bool { return true }),
		h.snapshot(func(i int, b *files.Blob) bool { return superseded(i, b) && b != anchor }),
		h.oldestSegmentBefore(newest),
		h.snapshot(superseded),
		h.aside(h.staleAbandoned),
	)
}

// lastCopy returns the replaced history that is down to the store's latest
// snapshot, while the current one has none to take its place.
func (h Holdings) lastCopy() *manifest.History {
	if n := len(h.Previous); n > 0 && h.Current.Newest() == nil {
		if hist := h.Previous[n-1]; len(hist.Segments) == 0 && len(hist.Snapshots) == 1 && hist.Newest() != nil {
			return hist
		}
	}
	return nil
}

// lastResort returns what must go when the stream has no room otherwise: first
// a laggard's pins, then the stream that the snapshot in service needs.
func (h Holdings) lastResort() Victim {
	newest, oldest := h.Current.Newest(), h.oldestSegment()
	if oldest.found() && (newest == nil || oldest.Blob.To <= newest.Snapshot.Offset) {
		return oldest
	}
	var lastCopy Victim
	if hist := h.lastCopy(); hist != nil {
		lastCopy = Victim{Of: hist, Blob: hist.Snapshots[0]}
	}
	return first(
		h.snapshot(func(_ int, b *files.Blob) bool { return b != newest }),
		oldest,
		h.aside(func(a Aside) bool { return !a.Abandoned() }),
		lastCopy,
		h.aside(Aside.Abandoned),
	)
}

func first(victims ...Victim) Victim {
	if i := slices.IndexFunc(victims, Victim.found); i >= 0 {
		return victims[i]
	}
	return Victim{}
}

// anchor is the snapshot that a restore of RestoreFrom would start from.
func (h Holdings) anchor() (anchor *files.Blob) {
	for _, b := range h.Current.Snapshots {
		if h.Current.Usable(b) && (anchor == nil || h.RestoreFrom.IsZero() || !b.Snapshot.Taken.After(h.RestoreFrom)) {
			anchor = b
		}
	}
	return anchor
}

func (h Holdings) snapshot(may func(int, *files.Blob) bool) Victim {
	for i, b := range h.Current.Snapshots {
		if may(i, b) {
			return Victim{Of: h.Current, Blob: b}
		}
	}
	return Victim{}
}

// oldestSegment returns the first segment of the current history, unless it is still being written or published.
func (h Holdings) oldestSegment() Victim {
	hist := h.Current
	if len(hist.Segments) == 0 || hist.Segments[0].To > hist.End.Offset || (len(hist.Segments) == 1 && hist.Segments[0].Serial >= h.TailSerial) {
		return Victim{}
	}
	return Victim{Of: hist, Blob: hist.Segments[0]}
}

// oldestSegmentBefore is oldestSegment, if neither a reader nor the snapshot needs that segment.
func (h Holdings) oldestSegmentBefore(snapshot *files.Blob) Victim {
	v := h.oldestSegment()
	if !v.found() || h.Pinned(v.Blob) || (snapshot != nil && v.Blob.To > snapshot.Snapshot.Offset) {
		return Victim{}
	}
	return v
}

// fromPrevious takes a replaced history apart so that its last state is
// restorable for longest: older parts, then the stream from its end, then the snapshot.
func (h Holdings) fromPrevious(may func(*manifest.History) bool) Victim {
	i := slices.IndexFunc(h.Previous, func(hist *manifest.History) bool { return may(hist) && hist != h.lastCopy() })
	if i < 0 {
		return Victim{}
	}
	hist := h.Previous[i]
	newest := hist.Newest()
	switch {
	case len(hist.Snapshots) > 0 && (hist.Snapshots[0] != newest || len(hist.Segments) == 0):
		return Victim{Of: hist, Blob: hist.Snapshots[0]}
	case len(hist.Segments) == 0:
		return Victim{}
	case newest == nil || hist.Segments[0].To <= newest.Snapshot.Offset:
		return Victim{Of: hist, Blob: hist.Segments[0]}
	case len(hist.Segments) == 1:
		return Victim{Of: hist, Blob: newest} // without its first segment it is of no use
	}
	return Victim{Of: hist, Blob: hist.Segments[len(hist.Segments)-1]}
}

func (h Holdings) aside(may func(Aside) bool) Victim {
	if i := slices.IndexFunc(h.Asides, may); i >= 0 {
		return Victim{Aside: &h.Asides[i]}
	}
	return Victim{}
}

// excessDamaged is the oldest damaged file, while they have over an eighth of the budget.
func (h Holdings) excessDamaged() Victim {
	var size int64
	for _, a := range h.Asides {
		if !a.Abandoned() {
			size += a.Size
		}
	}
	return h.aside(func(a Aside) bool { return size > h.Budget/8 && !a.Abandoned() })
}

// staleAbandoned is true of abandoned writes that are old, and outside the window.
func (h Holdings) staleAbandoned(a Aside) bool {
	if !a.Abandoned() {
		return false
	}
	r, _ := manifest.RewindOf(a.Name, append(slices.Clip(h.Previous), h.Current))
	return h.Now.Sub(r.At) > keepAbandoned && (h.RestoreFrom.IsZero() || r.At.Before(h.RestoreFrom))
}

package backlog

import (
	"slices"
	"strings"
	"time"
)

// aside is a file kept for the operator: abandoned writes, or a damaged file.
type aside struct {
	name string
	size int64
}

func (a aside) abandoned() bool {
	return strings.HasSuffix(a.name, abandonSuffix)
}

// keepAbandoned is how long abandoned writes outrank the snapshot in service,
// which the origin can give again. An operator needs time to find them.
const keepAbandoned = 24 * time.Hour

// holdings is all that the choice of what to delete depends on. Its methods
// change nothing and use neither disk nor clock.
type holdings struct {
	current  *history
	previous []*history
	asides   []aside
	pinned   func(*blob) bool
	// Only a segment from tailSerial on can still grow.
	tailSerial uint64
	// restoreFrom is the time that should stay restorable; zero if none is asked for.
	restoreFrom, now time.Time
	budget           int64
}

// victim is a blob of a history, an aside, an unfinished snapshot, or nothing.
type victim struct {
	of       *history
	blob     *blob
	aside    *aside
	incoming *Incoming
}

func (v victim) found() bool { return v != victim{} }

// choose returns what is missed least, among what a claim may take.
func (h holdings) choose(c claim) victim {
	if c == mayTakeHarmless {
		return h.harmless()
	}
	if v := h.expendable(); v.found() || c == mayTakeExpendable {
		return v
	}
	return h.lastResort()
}

// harmless returns what can go without cost to a replica, the snapshot in
// service, the restore window, a replaced history or abandoned writes.
func (h holdings) harmless() victim {
	newest, anchor := h.current.newest(), h.anchor()
	return first(
		h.useless(),
		h.excessDamaged(),
		h.oldestSegmentBefore(anchor),
		h.snapshot(func(_ int, b *blob) bool { return b != newest && b != anchor && !h.pinned(b) }),
	)
}

// reclaimable is how many bytes of the histories choose would give to a claim
// that may not take all.
func (h holdings) reclaimable(c claim) (size int64) {
	g := h.current
	newest, oldestKept := g.newest(), h.anchor()
	if c == mayTakeExpendable {
		oldestKept = newest
		for _, p := range h.previous {
			for _, b := range p.blobs() {
				if p != h.lastCopy() {
					size += b.diskSize
				}
			}
		}
		for _, a := range h.asides {
			if h.staleAbandoned(a) {
				size += a.size
			}
		}
	}
	for _, b := range g.Snapshots {
		if b != newest && b != oldestKept && !h.pinned(b) {
			size += b.diskSize
		}
	}
	for _, b := range g.Segments[:max(len(g.Segments)-1, 0)] {
		if h.pinned(b) || (oldestKept != nil && b.To > oldestKept.Snapshot.Offset) {
			break
		}
		size += b.diskSize
	}
	return size
}

// useless returns a snapshot that the stream has left behind and nobody reads.
func (h holdings) useless() victim {
	return h.snapshot(func(_ int, b *blob) bool { return !h.current.usable(b) && !h.pinned(b) })
}

// expendable returns what is missed least, among what can go without dropping a
// replica or the snapshot in service.
func (h holdings) expendable() victim {
	g := h.current
	newest, anchor := g.newest(), h.anchor()
	old := func(p *history) bool { return h.restoreFrom.IsZero() || p.Retired.Before(h.restoreFrom) }
	superseded := func(_ int, b *blob) bool { return b != newest && !h.pinned(b) }
	return first(
		h.useless(),
		h.excessDamaged(),
		h.fromPrevious(old),
		// The last but one stays a while: a rewind may go back past the newest.
		h.snapshot(func(i int, b *blob) bool {
			return superseded(i, b) && i < len(g.Snapshots)-2 && anchor != nil && b.Snapshot.Offset < anchor.Snapshot.Offset
		}),
		h.oldestSegmentBefore(anchor),
		h.fromPrevious(func(*history) bool { return true }),
		h.snapshot(func(i int, b *blob) bool { return superseded(i, b) && b != anchor }),
		h.oldestSegmentBefore(newest),
		h.snapshot(superseded),
		h.aside(h.staleAbandoned),
	)
}

// lastCopy returns the replaced history that is down to the store's latest
// snapshot, while the current one has none to take its place.
func (h holdings) lastCopy() *history {
	if n := len(h.previous); n > 0 && h.current.newest() == nil {
		if g := h.previous[n-1]; len(g.Segments) == 0 && len(g.Snapshots) == 1 && g.newest() != nil {
			return g
		}
	}
	return nil
}

// lastResort returns what must go when the stream has no room otherwise: first
// a laggard's pins, then the stream that the snapshot in service needs.
func (h holdings) lastResort() victim {
	newest, oldest := h.current.newest(), h.oldestSegment()
	if oldest.found() && (newest == nil || oldest.blob.To <= newest.Snapshot.Offset) {
		return oldest
	}
	var lastCopy victim
	if g := h.lastCopy(); g != nil {
		lastCopy = victim{of: g, blob: g.Snapshots[0]}
	}
	return first(
		h.snapshot(func(_ int, b *blob) bool { return b != newest }),
		oldest,
		h.aside(func(a aside) bool { return !a.abandoned() }),
		lastCopy,
		h.aside(aside.abandoned),
	)
}

func first(victims ...victim) victim {
	if i := slices.IndexFunc(victims, victim.found); i >= 0 {
		return victims[i]
	}
	return victim{}
}

// anchor is the snapshot that a restore of restoreFrom would start from.
func (h holdings) anchor() (anchor *blob) {
	for _, b := range h.current.Snapshots {
		if h.current.usable(b) && (anchor == nil || h.restoreFrom.IsZero() || !b.Snapshot.Taken.After(h.restoreFrom)) {
			anchor = b
		}
	}
	return anchor
}

func (h holdings) snapshot(may func(int, *blob) bool) victim {
	for i, b := range h.current.Snapshots {
		if may(i, b) {
			return victim{of: h.current, blob: b}
		}
	}
	return victim{}
}

// oldestSegment returns the first segment of the current history, unless it is still being written or published.
func (h holdings) oldestSegment() victim {
	g := h.current
	if len(g.Segments) == 0 || g.Segments[0].To > g.End.Offset || (len(g.Segments) == 1 && g.Segments[0].Serial >= h.tailSerial) {
		return victim{}
	}
	return victim{of: g, blob: g.Segments[0]}
}

// oldestSegmentBefore is oldestSegment, if neither a reader nor the snapshot needs that segment.
func (h holdings) oldestSegmentBefore(snapshot *blob) victim {
	v := h.oldestSegment()
	if !v.found() || h.pinned(v.blob) || (snapshot != nil && v.blob.To > snapshot.Snapshot.Offset) {
		return victim{}
	}
	return v
}

// fromPrevious takes a replaced history apart so that its last state is
// restorable for longest: older parts, then the stream from its end, then the snapshot.
func (h holdings) fromPrevious(may func(*history) bool) victim {
	i := slices.IndexFunc(h.previous, func(g *history) bool { return may(g) && g != h.lastCopy() })
	if i < 0 {
		return victim{}
	}
	g := h.previous[i]
	newest := g.newest()
	switch {
	case len(g.Snapshots) > 0 && (g.Snapshots[0] != newest || len(g.Segments) == 0):
		return victim{of: g, blob: g.Snapshots[0]}
	case len(g.Segments) == 0:
		return victim{}
	case newest == nil || g.Segments[0].To <= newest.Snapshot.Offset:
		return victim{of: g, blob: g.Segments[0]}
	case len(g.Segments) == 1:
		return victim{of: g, blob: newest} // without its first segment it is of no use
	}
	return victim{of: g, blob: g.Segments[len(g.Segments)-1]}
}

func (h holdings) aside(may func(aside) bool) victim {
	if i := slices.IndexFunc(h.asides, may); i >= 0 {
		return victim{aside: &h.asides[i]}
	}
	return victim{}
}

// excessDamaged is the oldest damaged file, while they have over an eighth of the budget.
func (h holdings) excessDamaged() victim {
	var size int64
	for _, a := range h.asides {
		if !a.abandoned() {
			size += a.size
		}
	}
	return h.aside(func(a aside) bool { return size > h.budget/8 && !a.abandoned() })
}

// staleAbandoned is true of abandoned writes that are old, and outside the window.
func (h holdings) staleAbandoned(a aside) bool {
	if !a.abandoned() {
		return false
	}
	r, _ := rewindOf(a.name, append(slices.Clip(h.previous), h.current))
	return h.now.Sub(r.At) > keepAbandoned && (h.restoreFrom.IsZero() || r.At.Before(h.restoreFrom))
}

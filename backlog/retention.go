package backlog

import (
	"slices"
	"time"
)

// aside is a file kept for the operator: abandoned writes, or a damaged file.
type aside struct {
	name string
	size int64
}

// holdings is all that the choice of what to delete depends on.
type holdings struct {
	current  *generation
	previous []*generation
	asides   []aside
	pinned   func(*blob) bool
	// Only a segment from tailSerial on can still grow.
	tailSerial uint64
	// restoreFrom is the time that should stay restorable; zero if none is asked for.
	restoreFrom time.Time
	budget      int64
}

// victim is a blob of a generation, or the oldest aside, or nothing.
type victim struct {
	of    *generation
	blob  *blob
	aside bool
}

func (v victim) found() bool { return v.blob != nil || v.aside }

// useless returns a snapshot that the stream has left behind and nobody reads.
func (h holdings) useless() victim {
	return h.snapshot(func(_ int, b *blob) bool { return !h.current.usable(b) && !h.pinned(b) })
}

// spare returns what is missed least, among what can go without dropping a
// replica or the snapshot in service.
func (h holdings) spare() victim {
	g := h.current
	newest, anchor := g.newest(), h.anchor()
	old := func(p *generation) bool { return h.restoreFrom.IsZero() || p.Retired.Before(h.restoreFrom) }
	superseded := func(_ int, b *blob) bool { return b != newest && !h.pinned(b) }
	return first(
		h.useless(),
		victim{aside: h.asideSize() > h.budget/8},
		h.fromPrevious(old),
		// The last but one stays a while: a rewind may go back past the newest.
		h.snapshot(func(i int, b *blob) bool {
			return superseded(i, b) && i < len(g.Snapshots)-2 && anchor != nil && b.Snapshot.Offset < anchor.Snapshot.Offset
		}),
		h.frontBefore(anchor),
		h.fromPrevious(func(*generation) bool { return true }),
		h.snapshot(func(i int, b *blob) bool { return superseded(i, b) && b != anchor }),
		h.frontBefore(newest),
		h.snapshot(superseded),
	)
}

// lastResort returns what must go when the stream has no room otherwise: first
// a laggard's pins, then the stream that the snapshot in service needs.
func (h holdings) lastResort() victim {
	newest, front := h.current.newest(), h.front()
	if front.found() && (newest == nil || front.blob.To <= newest.Snapshot.Offset) {
		return front
	}
	return first(h.snapshot(func(_ int, b *blob) bool { return b != newest }), front, victim{aside: len(h.asides) > 0})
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

// front is the oldest segment, unless it is still being written or published.
func (h holdings) front() victim {
	g := h.current
	if len(g.Segments) == 0 || g.Segments[0].To > g.End.Offset || (len(g.Segments) == 1 && g.Segments[0].Serial >= h.tailSerial) {
		return victim{}
	}
	return victim{of: g, blob: g.Segments[0]}
}

// frontBefore is the oldest segment, if neither a reader nor the snapshot needs it.
func (h holdings) frontBefore(snapshot *blob) victim {
	v := h.front()
	if !v.found() || h.pinned(v.blob) || (snapshot != nil && v.blob.To > snapshot.Snapshot.Offset) {
		return victim{}
	}
	return v
}

// fromPrevious takes a replaced generation apart so that its last state is
// restorable for longest: older parts, then the stream from its end, then the snapshot.
func (h holdings) fromPrevious(may func(*generation) bool) victim {
	i := slices.IndexFunc(h.previous, may)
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

func (h holdings) asideSize() (size int64) {
	for _, a := range h.asides {
		size += a.size
	}
	return size
}

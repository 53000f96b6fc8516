package backlog

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/survey"
	"github.com/psyncd/psyncd/replstream"
)

// Archived is one unbroken stream of an Archive, with its snapshots.
type Archived struct {
	// ID is the last replication id that it had.
	ID replstream.ID
	// The stream in (Start, End] is held. Either may lie inside a unit.
	Start, End Offset
	// Snapshots lists those that the stream follows on from, oldest first.
	Snapshots []Snapshot
	// Gap is set if the stream would go on, before Start or after End, but for
	// one of the Archive's damaged files.
	Gap *Damage
	// Reached is past End if retention or damage has taken the history's last part.
	Reached Offset
	// Rewinds lists those within the stream, oldest first.
	Rewinds []Rewind

	archive   *Archive
	history   *manifest.History
	snapshots []*files.Blob
}

func newArchived(a *Archive, hist *manifest.History, sv *survey.Survey) *Archived {
	h := &Archived{ID: hist.ID, Start: hist.Start, End: hist.End.Offset, Reached: max(hist.Reached, hist.End.Offset), archive: a, history: hist}
	for _, r := range hist.Rewinds {
		if _, kept := sv.Sizes[r.File]; !kept {
			r.File = ""
		}
		// One past the end of a whole history was undercut by a later rewind.
		if r.Reached > h.Start && (r.Offset <= h.End || h.Reached == h.End) {
			h.Rewinds = append(h.Rewinds, r)
		}
	}
	for _, b := range hist.Snapshots {
		if hist.Usable(b) {
			h.Snapshots, h.snapshots = append(h.Snapshots, *b.Snapshot), append(h.snapshots, b)
		}
	}
	for _, b := range sv.Damaged {
		i := slices.IndexFunc(a.Damage, func(d *Damage) bool { return d.File == b.DataName() || d.File == b.IndexName() })
		if i >= 0 && b.Snapshot == nil && (b.To == h.Start || b.From == h.End) {
			h.Gap = a.Damage[i]
		}
	}
	return h
}

// segments returns those that hold a part of (from, to].
func (h *Archived) segments(from, to Offset) []*files.Blob {
	return slices.DeleteFunc(slices.Clone(h.history.Segments), func(b *files.Blob) bool { return max(b.From, from) >= min(b.To, to) })
}

// Arrival returns when the byte at offset arrived, to the end of its block.
func (h *Archived) Arrival(ctx context.Context, offset Offset) (arrived time.Time, err error) {
	b := h.history.SegmentAfter(offset - 1)
	if b == nil || offset <= h.Start || offset > h.End {
		return arrived, fmt.Errorf("offset %d: %w", offset, ErrNotHeld)
	}
	err = h.archive.inspect(ctx, b, func(v files.View) error {
		n, err := v.Find(offset - 1)
		if err != nil {
			return err
		}
		found, err := v.Block(n)
		arrived = found.Time()
		return err
	})
	return arrived, err
}

// OffsetAt returns how far the stream had come at t, or Start if t is before it.
// Times may be out of order in a store from an earlier release, if the clock
// stepped back. So it stops at the first block that arrived after t.
func (h *Archived) OffsetAt(ctx context.Context, t time.Time) (Offset, error) {
	// Old files may be going, so it looks no further back than a restore would.
	later := slices.IndexFunc(h.Snapshots, func(s Snapshot) bool { return s.Taken.After(t) })
	if later < 0 {
		later = len(h.Snapshots)
	}
	for _, s := range slices.Backward(h.Snapshots[:later]) {
		if reached, err := h.arrivedBy(ctx, s.Offset, t); err != nil || reached > s.Offset {
			return reached, err
		}
	}
	return h.arrivedBy(ctx, h.Start, t)
}

// arrivedBy returns where the first block after from begins that arrived after t.
func (h *Archived) arrivedBy(ctx context.Context, from Offset, t time.Time) (Offset, error) {
	reached := from
	for _, b := range h.segments(from, h.End) {
		end := min(b.To, h.End)
		err := h.archive.inspect(ctx, b, func(v files.View) error {
			n, err := v.Find(reached)
			index := bufio.NewReader(io.NewSectionReader(b.Files.Index, n*files.RecordSize, (v.Records-n)*files.RecordSize))
			for record := new([files.RecordSize]byte); err == nil && reached < end; n++ {
				var next files.Block
				if next, err = v.ReadBlock(index, n, record); err != nil || next.Time().After(t) {
					break
				}
				reached = min(next.To, end)
			}
			return err
		})
		if err != nil || reached < end {
			return reached, err
		}
	}
	return reached, nil
}

// Boundary returns a place from which commands can be read, and the database
// selected there: the last that is known at or before offset or, if the stream
// starts inside a unit, the first after it. That is End if there is none.
func (h *Archived) Boundary(ctx context.Context, offset Offset) (at Offset, db int, err error) {
	offset = min(max(offset, h.Start), h.End)
	found, ok, err := h.boundaryBefore(ctx, offset)
	for _, s := range h.Snapshots {
		if s.Offset <= offset && (!ok || s.Offset > found.Offset) {
			found, ok = files.Mark{Offset: s.Offset, DB: s.DB}, true
		}
	}
	if ok || err != nil {
		return found.Offset, found.DB, err
	}
	found, err = h.boundaryAfter(ctx, offset)
	if len(h.Snapshots) > 0 && h.Snapshots[0].Offset < found.Offset {
		found = files.Mark{Offset: h.Snapshots[0].Offset, DB: h.Snapshots[0].DB}
	}
	return found.Offset, found.DB, err
}

func (h *Archived) boundaryBefore(ctx context.Context, offset Offset) (found files.Mark, ok bool, err error) {
	for _, b := range slices.Backward(h.segments(h.Start, min(offset+1, h.End))) {
		err = h.archive.inspect(ctx, b, func(v files.View) error {
			n, err := v.Find(min(offset, b.To))
			for ; err == nil && n > 0 && !ok; n-- {
				var last files.Block
				last, err = v.Block(n - 1)
				found, ok = files.Mark{Offset: last.To, DB: last.DB}, err == nil && last.Whole
			}
			return err
		})
		if !ok && b.Boundary != nil {
			found, ok = *b.Boundary, true
		}
		if ok || err != nil {
			return found, ok && found.Offset >= h.Start, err
		}
	}
	return files.Mark{}, false, nil
}

func (h *Archived) boundaryAfter(ctx context.Context, offset Offset) (files.Mark, error) {
	for _, b := range h.segments(offset, h.End) {
		var next files.Block
		err := h.archive.inspect(ctx, b, func(v files.View) error {
			n, err := v.Find(offset)
			for ; err == nil && n < v.Records && !next.Whole; n++ {
				next, err = v.Block(n)
			}
			return err
		})
		if err != nil || (next.Whole && next.To <= b.To) {
			return files.Mark{Offset: next.To, DB: next.DB}, err
		}
	}
	return h.history.End, nil
}

// OpenStream returns the stream in (from, to].
func (h *Archived) OpenStream(ctx context.Context, from, to Offset) (*Cursor, error) {
	if from < h.Start || from > to || to > h.End {
		return nil, fmt.Errorf("offsets %d to %d: %w", from, to, ErrNotHeld)
	}
	return h.archive.newCursor(ctx, h.segments(from, to), from, to)
}

// OpenSnapshot returns the bytes of Snapshots[i].
func (h *Archived) OpenSnapshot(ctx context.Context, i int) (*Cursor, error) {
	return h.archive.newCursor(ctx, h.snapshots[i:i+1], 0, h.snapshots[i].To)
}

package restore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

// Point is where an export ends: at Time unless that is zero, else at Offset.
type Point struct {
	Offset Offset
	Time   time.Time
}

// End as a Point's Offset stands for all that a history has.
const End Offset = -1

func (p Point) String() string {
	switch {
	case !p.Time.IsZero():
		return FormatTime(p.Time)
	case p.Offset == End:
		return "the end"
	}
	return fmt.Sprintf("offset %d", p.Offset)
}

// Range is what can be restored from a history. Both ends are included.
type Range struct {
	From  Offset    `json:"from_offset"`
	To    Offset    `json:"to_offset"`
	Since time.Time `json:"from_time"`
	Until time.Time `json:"to_time"`
}

func (r *Range) String() string {
	if r == nil {
		return "nothing, for want of a snapshot"
	}
	return fmt.Sprintf("offsets %d to %d, %s to %s", r.From, r.To, FormatTime(r.Since), FormatTime(r.Until))
}

// endsBefore compares to the millisecond, as the store keeps and prints its times.
func (r *Range) endsBefore(t time.Time) bool { return t.Truncate(time.Millisecond).After(r.Until) }

// History describes one history of a store.
type History struct {
	// Number is 0 for the current one, 1 for the one before, and so on.
	Number int           `json:"history"`
	ID     replstream.ID `json:"id"`
	// The stream in (Start, End] is held.
	Start     Offset `json:"start_offset"`
	End       Offset `json:"end_offset"`
	Snapshots int    `json:"snapshots"`
	// Restorable is nil without a snapshot.
	Restorable *Range `json:"restorable"`
	// Reached is past End if the history has lost its last part.
	Reached Offset           `json:"reached_offset"`
	Rewinds []backlog.Rewind `json:"rewinds,omitempty"`
}

// Store is a folder to restore from. A psyncd may be running on it.
type Store struct {
	Dir string
	// Warn is told of damage, and of missing writes, that do not stop the work.
	Warn func(error)
}

// tries is how often work starts again because a running psyncd deleted its files.
const tries = 5

// read runs work on the store as it is now. Work must be fit to run again after
// backlog.ErrChanged, or else hide that error.
func (s Store) read(ctx context.Context, work func(*backlog.Archive) error) (err error) {
	for range tries {
		var a *backlog.Archive
		if a, err = backlog.ReadArchive(ctx, s.Dir); err != nil {
			return err
		}
		for _, damage := range a.Damage {
			s.Warn(damage)
		}
		if a.Torn != nil {
			s.Warn(fmt.Errorf("history 0 ends early: %w", a.Torn))
		}
		if err = work(a); !errors.Is(err, backlog.ErrChanged) {
			break
		}
	}
	return err
}

// Histories lists the current history and those that it replaced, newest first.
func (s Store) Histories(ctx context.Context) (all []History, err error) {
	err = s.read(ctx, func(a *backlog.Archive) error {
		all = []History{}
		for i, h := range a.Histories {
			restorable, err := s.rangeOf(ctx, h)
			if err != nil {
				return err
			}
			all = append(all, History{i, h.ID, h.Start, h.End, len(h.Snapshots), restorable, h.Reached, h.Rewinds})
		}
		return nil
	})
	return all, err
}

func pick(a *backlog.Archive, number int) (*backlog.Archived, error) {
	switch n := len(a.Histories); {
	case n == 0:
		return nil, errors.New("the store is empty: psyncd has not finished its first sync")
	case number < 0 || number >= n:
		return nil, fmt.Errorf("there is no history %d: the store has the current one and %d before it (see psyncd export --list)", number, n-1)
	}
	return a.Histories[number], nil
}

func (s Store) rangeOf(ctx context.Context, h *backlog.Archived) (*Range, error) {
	if len(h.Snapshots) == 0 {
		return nil, nil
	}
	first, last := h.Snapshots[0], h.Snapshots[len(h.Snapshots)-1]
	r := &Range{From: first.Offset, To: h.End, Since: first.Taken.Truncate(time.Millisecond), Until: last.Taken.Truncate(time.Millisecond)}
	if h.End == h.Start {
		return r, nil
	}
	arrived, err := h.Arrival(ctx, h.End)
	if errors.As(err, new(*backlog.Damage)) {
		s.Warn(err) // earlier points may be good
		return r, nil
	}
	if arrived.After(r.Until) {
		r.Until = arrived
	}
	return r, err
}

// resolve returns the offset of a point, if the history can restore it.
func (s Store) resolve(ctx context.Context, h *backlog.Archived, p Point) (offset Offset, ok bool, err error) {
	r, err := s.rangeOf(ctx, h)
	switch {
	case r == nil || err != nil:
		return 0, false, err
	case p.Time.IsZero() && p.Offset == End:
		return r.To, true, nil
	case p.Time.IsZero():
		return p.Offset, r.From <= p.Offset && p.Offset <= r.To, nil
	case p.Time.Before(r.Since) || r.endsBefore(p.Time):
		return 0, false, nil
	}
	// A snapshot may have been ahead of the stream when it was taken.
	offset, err = h.OffsetAt(ctx, p.Time)
	return max(offset, r.From), true, err
}

// ErrOutOfRange marks a point that a history cannot restore.
var ErrOutOfRange = errors.New("out of range")

// outOfRange names the range that there is, and any other history that has the point.
func (s Store) outOfRange(ctx context.Context, a *backlog.Archive, number int, p Point) error {
	r, err := s.rangeOf(ctx, a.Histories[number])
	if err != nil {
		return err
	}
	var hints strings.Builder
	if r != nil && (r.endsBefore(p.Time) || (p.Time.IsZero() && p.Offset > r.To)) {
		hints.WriteString("; --offset end takes all of it")
	}
	for i, h := range a.Histories {
		if _, ok, _ := s.resolve(ctx, h, p); ok && i != number {
			fmt.Fprintf(&hints, "; try --history %d", i)
			break
		}
	}
	return fmt.Errorf("%s is %w: history %d can restore %s%s", p, ErrOutOfRange, number, r, &hints)
}

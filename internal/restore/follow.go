package restore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

const (
	followPoll = 100 * time.Millisecond
	// arrivalSlack allows for the time of a command, which moves on while its block of the index fills.
	arrivalSlack = 100 * time.Millisecond
)

// Feed receives what Follow finds, in order. A Bookmark resumes after what it comes with.
type Feed interface {
	Command(*Command, Bookmark) error
	// Rewind takes back the commands at the Bookmark's offset or later.
	Rewind(backlog.Rewind, Bookmark) error
	// Gap says that the store does not go on from where the feed stood. The feed does, at the Bookmark.
	Gap(why error, next Bookmark) error
	// Flush is called whenever the store has no more for now.
	Flush() error
}

// Follow is Log for the current history, and goes on until ctx ends. It starts
// at from if that is set, and takes none of the options that bound the offset or the end.
func (s Store) Follow(ctx context.Context, opts LogOptions, from *Bookmark, feed Feed) error {
	opts.History, opts.From, opts.To, opts.Until = 0, nil, nil, time.Time{}
	f := &follower{store: s, opts: opts, feed: feed}
	// No feed resumes at a bare 0, so that means the start of what is held.
	if from != nil && *from != (Bookmark{}) {
		f.at, f.placed = *from, true
	}
	for {
		var survey time.Duration
		start := time.Now()
		err := s.read(ctx, func(a *backlog.Archive) error {
			if survey = time.Since(start); len(a.Histories) == 0 {
				return nil // the first sync is under way
			}
			return f.advance(ctx, a.Histories[0])
		})
		if errors.Is(err, backlog.ErrChanged) {
			err = nil // the next look tells whether that has cost anything
		}
		if err := errors.Join(err, feed.Flush()); err != nil {
			return err
		}
		// A store of many files is looked at less often, to spare the host.
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(min(max(followPoll, 10*survey), 10*followPoll)):
		}
	}
}

type follower struct {
	store Store
	opts  LogOptions
	feed  Feed

	// at is how far the feed has come, once it is placed.
	at     Bookmark
	placed bool
	// id is the one under which it came there. Under one id, an offset always means the same byte.
	id replstream.ID
}

// advance passes on what h holds beyond the feed's place.
func (f *follower) advance(ctx context.Context, h *backlog.Archived) error {
	// The first part of a large transaction may be stored, and yet never count.
	end, _, err := h.Boundary(ctx, h.End)
	if err != nil {
		return err
	}
	switch {
	case !f.placed:
		f.at.Offset = h.Start
	case f.at.Offset == End:
		f.at.Offset = end
	default:
		if err := f.reconcile(ctx, h); err != nil {
			return err
		}
	}
	if f.at, err = bookmark(ctx, h, f.at); err != nil {
		return err
	}
	if f.placed, f.id = true, h.ID; f.at.Offset >= end {
		return nil
	}

	l := &lister{LogOptions: f.opts, emit: func(c *Command) error {
		f.at = Bookmark{c.End, latest(f.at.AsOf, c.Arrived)}
		return f.feed.Command(c, f.at)
	}}
	if err := l.bound(ctx, h); err != nil {
		return err
	}
	l.firstStart = f.at.Offset
	start, db, err := h.Boundary(ctx, max(l.firstStart, l.afterEnd))
	if err != nil {
		return err
	}
	cursor, err := h.OpenStream(ctx, start, max(start, end))
	if err != nil {
		return err
	}
	defer cursor.Close()
	commands := &stream{ctx: ctx, src: cursor, offset: start}
	if err := atEnd(l.list(commands, db)); err != nil {
		return err
	}
	f.at = Bookmark{commands.offset, latest(f.at.AsOf, commands.arrived)}
	return nil
}

// reconcile tells the feed if its place no longer means what it did, and moves it to one that does.
func (f *follower) reconcile(ctx context.Context, h *backlog.Archived) error {
	at, sameID := f.at, f.id == h.ID
	var rewinds []backlog.Rewind
	for _, r := range h.Rewinds {
		// A bare offset may date from before the rewind, so it is taken back to be safe.
		unseen := r.At.UnixMilli() > at.AsOf.UnixMilli() && (!at.AsOf.IsZero() || at.Offset <= r.Reached)
		if !sameID && unseen && r.Offset < at.Offset {
			rewinds, at.Offset = append(rewinds, r), r.Offset
		}
	}

	var why error
	switch {
	case sameID && at.Offset >= h.Start:
		// Even past the end: what a power cut has taken will come again.
	case at.Offset < h.Start || at.Offset > h.End:
		why = fmt.Errorf("the current history holds only offsets %d to %d, after a full sync or to stay within --max-disk", h.Start, h.End)
	case !at.AsOf.IsZero():
		arrived, err := reachedAt(ctx, h, at.Offset)
		if err != nil {
			return err
		}
		if arrived.After(at.AsOf.Add(arrivalSlack)) {
			why = errors.New("a full sync has started a new history, whose snapshot may differ from all before it")
		}
	}
	if why != nil {
		next, err := bookmark(ctx, h, Bookmark{Offset: h.Start})
		if err != nil {
			return err
		}
		why = fmt.Errorf("offset %d is %w: %w", f.at.Offset, ErrOutOfRange, why)
		f.at = next
		return f.feed.Gap(why, next)
	}
	for _, r := range rewinds {
		f.at = Bookmark{r.Offset, latest(f.at.AsOf, r.At)}
		if err := f.feed.Rewind(r, f.at); err != nil {
			return err
		}
	}
	return nil
}

// bookmark dates b as of h, so that none of the rewinds that h has had applies to it.
func bookmark(ctx context.Context, h *backlog.Archived, b Bookmark) (Bookmark, error) {
	arrived, err := reachedAt(ctx, h, b.Offset)
	b.AsOf = latest(b.AsOf, arrived)
	for _, r := range h.Rewinds {
		b.AsOf = latest(b.AsOf, r.At)
	}
	return b, err
}

// reachedAt is when h came to offset, or zero if it does not show that.
func reachedAt(ctx context.Context, h *backlog.Archived, offset Offset) (time.Time, error) {
	if offset > h.Start && offset <= h.End {
		return h.Arrival(ctx, offset)
	}
	if len(h.Snapshots) > 0 && h.Snapshots[0].Offset == offset {
		return h.Snapshots[0].Taken, nil
	}
	return time.Time{}, nil
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

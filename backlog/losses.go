package backlog

import (
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/retention"
	"github.com/psyncd/psyncd/replstream"
)

// restorable is what a history can restore: the offsets from and to, both included.
type restorable struct {
	id       replstream.ID
	from, to Offset
	// since is when the first of them was current. until is when the last was, or zero if that is not known.
	since, until time.Time
}

func (r restorable) exists() bool { return r.id != "" }

func restorableOf(hist *manifest.History) restorable {
	oldest := hist.Oldest()
	if oldest == nil {
		return restorable{}
	}
	return restorable{hist.ID, oldest.Snapshot.Offset, hist.End.Offset, oldest.Snapshot.Taken, hist.Retired}
}

// without returns the part of r that left lacks. A deletion takes from one end only.
func (r restorable) without(left restorable) restorable {
	switch {
	case !left.exists():
	case left.from > r.from:
		r.to, r.until = left.from-1, left.since
	case left.to < r.to:
		r.from, r.since = left.to+1, time.Time{}
	default:
		return restorable{}
	}
	return r
}

func (r restorable) describe(event *zerolog.Event) *zerolog.Event {
	event.Str("restorable_id", string(r.id)).Int64("restorable_from", int64(r.from)).Int64("restorable_to", int64(r.to))
	if !r.since.IsZero() {
		event.Time("restorable_since", r.since)
	}
	if !r.until.IsZero() {
		event.Time("restorable_until", r.until)
	}
	return event
}

// logEvicted needs mu. It names what hist could restore before an eviction, and now cannot.
func (s *Store) logEvicted(hist *manifest.History, before restorable) {
	left, now := restorableOf(hist), s.now()
	lost := before.without(left)
	if !lost.exists() {
		return
	}
	if lost.until.IsZero() {
		lost.until = now
	}
	level := zerolog.WarnLevel
	var message string
	switch {
	case hist != s.Current && left.exists():
		message = "deleted a part of a replaced history to stay within the disk budget"
	case hist != s.Current:
		message = "deleted a replaced history to stay within the disk budget"
	case left.exists():
		level, message = zerolog.InfoLevel, "deleted the oldest restore points to stay within the disk budget"
	case len(s.incoming) > 0:
		message = "a snapshot that is needed has no room beside the one in service; that one stays for a restore, but serves no new replica"
	default:
		message = "the stream has outgrown the disk budget; the next new replica needs a fresh snapshot"
	}
	event := lost.describe(s.logLater(level, message)).Int64("budget", s.budget(0))
	if hist == s.Current && !left.exists() {
		event.Int64("snapshot_offset", int64(lost.from))
	}

	wasCut := s.windowCut(now)
	if lost.until.After(s.LostUntil) && s.opts.RestoreWindow > 0 {
		s.LostUntil = lost.until
	}
	if !wasCut && s.windowCut(now) {
		s.logLater(zerolog.WarnLevel, "the disk budget has cut the restore window short; raise --max-disk").
			Stringer("window", s.opts.RestoreWindow).Time("lost_until", s.LostUntil).Int64("budget", s.budget(0))
	}
}

// windowCut needs mu. It holds until the last point that was deleted has left the window.
func (s *Store) windowCut(now time.Time) bool {
	return s.opts.RestoreWindow > 0 && s.LostUntil.After(now.Add(-s.opts.RestoreWindow))
}

// logAsideDeleted needs mu.
func (s *Store) logAsideDeleted(a retention.Aside) {
	if !a.Abandoned() {
		s.logLater(zerolog.WarnLevel, "deleted a set-aside file to stay within the disk budget").Str("file", s.path(a.Name))
		return
	}
	r, known := manifest.RewindOf(a.Name, manifest.Histories(&s.contents))
	if !known {
		// The rewind's record has gone with its stream. The file's first command is not of the stream.
		r.Offset, _, _, _ = files.ParseName(a.Name)
		r.Reached = r.Offset + Offset(a.Size)
	}
	lost := restorable{r.ID, r.Offset + 1, r.Reached, r.Since, r.At}
	lost.describe(s.logLater(zerolog.WarnLevel, "deleted abandoned writes to stay within the disk budget")).Str("file", s.path(a.Name))
}

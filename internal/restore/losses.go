package restore

import (
	"fmt"
	"path/filepath"

	"github.com/psyncd/psyncd/backlog"
)

// DescribeRewind says what a rewind abandoned, and where that is now.
func (s Store) DescribeRewind(r backlog.Rewind) string {
	where := "the budget has deleted their file"
	if r.File != "" {
		where = "they are in " + filepath.Join(s.Dir, r.File)
	}
	return fmt.Sprintf("a rewind at %s abandoned the writes since %s, at offsets %d to %d; %s",
		FormatTime(r.At), FormatTime(r.Since), r.Offset, r.Reached, where)
}

// checkPoint refuses or warns where a history does not hold what the point seems to name.
func (s Store) checkPoint(h *backlog.Archived, p Point) error {
	if p == (Point{Offset: End}) {
		s.warnOfLostEnd(h)
	}
	for i, r := range h.Rewinds {
		switch {
		case !p.Time.IsZero():
			if !p.Time.Before(r.Since) && p.Time.Before(r.At) {
				return fmt.Errorf("%s is %w: %s", p, ErrOutOfRange, s.explain(r, h.Rewinds[i+1:]))
			}
		case p.Offset > r.Offset && p.Offset <= r.Reached:
			s.Warn(fmt.Errorf("%s counts in the stream that followed a rewind: %s", p, s.DescribeRewind(r)))
		}
	}
	return nil
}

// explain names the last offset before r that later rewinds have left in the history.
func (s Store) explain(r backlog.Rewind, later []backlog.Rewind) string {
	text, kept := s.DescribeRewind(r), r.Offset
	for _, deeper := range later {
		if deeper.Offset < kept {
			text, kept = text+"; then "+s.DescribeRewind(deeper), deeper.Offset
		}
	}
	return fmt.Sprintf("%s; --offset %d takes what comes before them", text, kept)
}

func (s Store) warnOfLostEnd(h *backlog.Archived) {
	if h.Reached > h.End {
		s.Warn(fmt.Errorf("this history reached offset %d, but the disk budget or damage has cut it to %d: its last writes are missing", h.Reached, h.End))
	}
}

// warnOfLosses tells of writes that the listing would have had.
func (l *lister) warnOfLosses(s Store, h *backlog.Archived) {
	if l.lastStart >= h.End && l.lastEnd >= h.End {
		s.warnOfLostEnd(h)
	}
	for _, r := range h.Rewinds {
		if r.Reached > l.firstStart && r.Offset <= l.lastStart && !r.At.Before(l.Since) && (l.Until.IsZero() || !r.Since.After(l.Until)) {
			s.Warn(fmt.Errorf("not listed: %s", s.DescribeRewind(r)))
		}
	}
}

package policy

import (
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// StableAfter is how long a link must last for its start to count as a success.
	StableAfter = 2 * time.Second
	// A full sync has paid off once its link has lasted worthAfter, and
	// worthTimes as long as the sync took.
	worthAfter = 30 * time.Second
	worthTimes = 10
)

// Attempt is how one connection to the upstream went.
type Attempt struct {
	// Synced is the id of the full sync that it began with, if it did. Forked says
	// that this cost a fork, as it does not when a psyncd gives it.
	Synced replstream.ID
	Forked bool
	// Up is zero if it never streamed.
	Began, Up, Ended time.Time
	// Streamed says that it brought at least one whole unit.
	Streamed bool
}

// Lasted is how long it streamed.
func (a Attempt) Lasted() time.Duration {
	if a.Up.IsZero() {
		return 0
	}
	return a.Ended.Sub(a.Up)
}

// Brake spaces out full syncs that do not pay off. It never delays a partial resync.
type Brake struct {
	backoff Backoff
	// completed is the id of the last full sync, if that got as far as the stream.
	completed replstream.ID
}

// NewBrake returns a released Brake.
func NewBrake() Brake { return Brake{backoff: Backoff{First: time.Second, Longest: 5 * time.Minute}} }

// Record reports whether the attempt has tightened the Brake.
func (b *Brake) Record(a Attempt) bool {
	switch up := !a.Up.IsZero(); {
	case a.Synced == "" && a.Lasted() < StableAfter:
		return false
	case a.Synced == "", up && (!a.Forked || a.Lasted() >= max(worthAfter, worthTimes*a.Up.Sub(a.Began))):
		b.backoff.Reset()
		return false
	case up:
		b.completed = a.Synced
	default:
		b.completed = ""
	}
	b.backoff.Fail(a.Ended)
	return true
}

// Left is how long to wait before a full sync from an upstream whose INFO gives
// id. A new history is no repetition, unless the fork may be what ended the old one.
func (b *Brake) Left(id replstream.ID, now time.Time) time.Duration {
	if id != "" && b.completed != "" && id != b.completed {
		b.backoff.Reset()
	}
	return b.backoff.Left(now)
}

// Oversize is a snapshot that did not fit, with its source's memory at the time.
type Oversize struct {
	*backlog.BudgetError
	Memory int64
}

// Guess is the size to expect of that source now. Only a clear drop counts, so
// that each fork in vain takes another.
func (o Oversize) Guess(memory int64) int64 {
	if memory <= 0 || memory > o.Memory/10*9 {
		return o.Size
	}
	return int64(float64(o.Size) * float64(memory) / float64(o.Memory))
}

package policy

import (
	"testing"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

func TestBrake(t *testing.T) {
	const s, never = time.Second, time.Duration(-1)
	now := time.Now()
	attempt := func(synced replstream.ID, forked bool, took, lasted time.Duration) Attempt {
		if lasted == never {
			return Attempt{Synced: synced, Forked: forked, Began: now.Add(-took), Ended: now}
		}
		return Attempt{Synced: synced, Forked: forked, Began: now.Add(-took - lasted), Up: now.Add(-lasted), Ended: now}
	}
	cut, brief := attempt("a", true, s, never), attempt("a", true, s, 10*s)
	for name, c := range map[string]struct {
		attempts []Attempt
		id       replstream.ID
		want     time.Duration
	}{
		"transfers that are cut":       {[]Attempt{cut, cut, cut}, "a", 4 * s},
		"links that drop after a sync": {[]Attempt{brief, brief, brief}, "a", 4 * s},
		"a link that lasts":            {[]Attempt{cut, attempt("a", true, s, time.Minute)}, "a", 0},
		"not long for so slow a sync":  {[]Attempt{cut, attempt("a", true, time.Minute, 5*time.Minute)}, "a", 2 * s},
		"a resumed link that lasts":    {[]Attempt{brief, attempt("", false, 0, 10*s)}, "a", 0},
		"failed dials change nothing":  {[]Attempt{cut, attempt("", false, 0, never)}, "a", s},
		"a whole sync from a psyncd":   {[]Attempt{cut, attempt("a", false, s, 0)}, "a", 0},
		"a new history":                {[]Attempt{brief, brief}, "b", 0},
		"an origin that dies of forks": {[]Attempt{brief, cut}, "b", 2 * s},
		"an origin that gives no INFO": {[]Attempt{brief, brief}, "", 2 * s},
	} {
		b := NewBrake()
		for _, a := range c.attempts {
			b.Record(a)
		}
		if got := b.Left(c.id, now); got != c.want {
			t.Errorf("%s: waits %s, want %s", name, got, c.want)
		}
	}
}

func TestOversizeShrinksOnlyWithItsSource(t *testing.T) {
	o := Oversize{&backlog.BudgetError{Size: 500}, 1000}
	for memory, want := range map[int64]int64{0: 500, 2000: 500, 950: 500, 400: 200} {
		if got := o.Guess(memory); got != want {
			t.Errorf("at %d bytes of memory: %d, want %d", memory, got, want)
		}
	}
}

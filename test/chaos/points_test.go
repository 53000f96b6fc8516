package chaos

import (
	"fmt"
	"slices"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// span is the points of a replication history from one offset to another, both included.
type span struct {
	id       string
	from, to int64
}

func (s span) String() string { return fmt.Sprintf("%.8s from %d to %d", s.id, s.from, s.to) }

// lineage has the branch point of each id that a master took over from another, as that master told it.
type lineage map[string]rig.Position

// trace names each point of a span by the id under which it was written, so that
// it keeps its name when psyncd follows a new master.
func (l lineage) trace(s span) (spans []span) {
	for s.from <= s.to {
		parent, branched := l[s.id]
		if !branched || s.from > parent.Offset {
			return append(spans, s)
		}
		if s.to > parent.Offset {
			spans = append(spans, span{s.id, parent.Offset + 1, s.to})
		}
		s.id, s.to = parent.ID, min(s.to, parent.Offset)
	}
	return spans
}

// without returns the points of spans that are in none of the cuts. A cut with no id applies to all.
func without(spans []span, cuts ...span) []span {
	for _, cut := range cuts {
		var left []span
		for _, s := range spans {
			if cut.id != "" && cut.id != s.id {
				left = append(left, s)
				continue
			}
			left = append(left, span{s.id, s.from, min(s.to, cut.from-1)}, span{s.id, max(s.from, cut.to+1), s.to})
		}
		spans = slices.DeleteFunc(left, func(s span) bool { return s.from > s.to })
	}
	return spans
}

func TestSpansKeepTheirNamesOverBranches(t *testing.T) {
	l := lineage{"b": {ID: "a", Offset: 100}, "c": {ID: "b", Offset: 200}, "d": {ID: "a", Offset: 80}}
	held := l.trace(span{"c", 50, 300})
	for _, test := range []struct{ cuts, want []span }{
		{nil, []span{{"c", 201, 300}, {"b", 101, 200}, {"a", 50, 100}}},
		{l.trace(span{"d", 60, 400}), []span{{"c", 201, 300}, {"b", 101, 200}, {"a", 50, 59}, {"a", 81, 100}}},
		{[]span{{"", 90, 250}}, []span{{"c", 251, 300}, {"a", 50, 89}}},
		{l.trace(span{"c", 0, 300}), nil},
	} {
		if got := without(held, test.cuts...); !slices.Equal(got, test.want) {
			t.Errorf("without %v: got %v, want %v", test.cuts, got, test.want)
		}
	}
}

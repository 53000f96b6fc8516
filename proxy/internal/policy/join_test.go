package policy

import (
	"testing"

	"github.com/psyncd/psyncd/replstream"
)

func TestJoinFrom(t *testing.T) {
	for name, c := range map[string]struct {
		from, want  replstream.Offset
		moved, most int64
	}{
		"a young backlog is taken whole": {from: 4900, most: 9999, want: 4900},
		"half of a full one":             {from: 4000, most: 9999, want: 4500},
		"no more than allowed":           {from: 4000, most: 10, want: 4990},
		"less under heavy writes":        {from: 4000, most: 9999, moved: 50, want: 4800},
		"nothing under a flood":          {from: 4000, most: 9999, moved: 900, want: 5000},
		"a backlog from the future":      {from: 6000, most: 9999, want: 5000},
	} {
		v := replstream.Vitals{BacklogSize: 1000}
		v.Offset, v.BacklogFrom = 5000, c.from
		if got := JoinFrom(v, c.moved, c.most); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

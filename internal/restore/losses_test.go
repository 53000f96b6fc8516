package restore

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/backlog"
)

func TestATimeUnderNestedRewindsNamesTheOffsetThatIsLeft(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	h := &backlog.Archived{End: 90, Reached: 90, Rewinds: []backlog.Rewind{
		{Offset: 54, Reached: 81, Since: at(30), At: at(40), File: "first"},
		{Offset: 27, Reached: 81, Since: at(20), At: at(60), File: "second"},
	}}
	err := Store{}.checkPoint(h, Point{Time: at(35)})
	if !errors.Is(err, ErrOutOfRange) {
		t.Fatalf("got %v", err)
	}
	for _, want := range []string{"first", "second", "--offset 27 "} {
		if !strings.Contains(err.Error(), want) {
			t.Errorf("%q lacks %q", err, want)
		}
	}
	for _, second := range []int64{19, 60} {
		if err := (Store{}).checkPoint(h, Point{Time: at(second)}); err != nil {
			t.Errorf("second %d: %v", second, err)
		}
	}
}

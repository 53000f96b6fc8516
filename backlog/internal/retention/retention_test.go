package retention

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

// shaped returns a history with segments of 100 bytes from 0 to end. A
// snapshot at offset n is taken n minutes after noon.
func shaped(end Offset, snapshots ...Offset) *manifest.History {
	g := &manifest.History{End: files.Mark{Offset: end}}
	for from := Offset(0); from < end; from += 100 {
		g.Segments = append(g.Segments, &files.Blob{Serial: 1, From: from, To: from + 100})
	}
	for _, at := range snapshots {
		g.Snapshots = append(g.Snapshots, &files.Blob{Snapshot: &files.Snapshot{Offset: at, Taken: minute(at)}})
	}
	return g
}

func minute(n Offset) time.Time { return noon.Add(time.Duration(n) * time.Minute) }

func retiredAt(n Offset, g *manifest.History) []*manifest.History {
	g.Retired = minute(n)
	return []*manifest.History{g}
}

// deletionOrder deletes all it can, and marks each last resort with "!".
func deletionOrder(h Holdings) string {
	var order []string
	for {
		v, name := h.expendable(), ""
		if !v.found() {
			v, name = h.lastResort(), "!"
		}
		if v.Of != nil && v.Of != h.Current {
			name += "old-"
		}
		switch {
		case v.Aside != nil:
			name, h.Asides = name+h.Asides[0].Name, h.Asides[1:]
		case v.Blob == nil:
			return strings.Join(order, " ")
		case v.Blob.Snapshot != nil:
			name += fmt.Sprint("rdb", v.Blob.Snapshot.Offset)
		default:
			name += fmt.Sprint("seg", v.Blob.From)
		}
		if order = append(order, name); v.Blob != nil {
			v.Of.Remove(v.Blob)
		}
	}
}

func TestRetentionOrder(t *testing.T) {
	unfinished := shaped(300, 0)
	unfinished.End.Offset = 150
	for _, tc := range []struct {
		name string
		h    Holdings
		pin  func(*files.Blob) bool
		want string
	}{
		{name: "the stream before the snapshot goes first", h: Holdings{Current: shaped(400, 200)},
			want: "seg0 seg100 !seg200 rdb200"},
		{name: "the last snapshot but one outlasts older ones", h: Holdings{Current: shaped(400, 110, 150, 300)},
			want: "rdb110 seg0 seg100 rdb150 seg200"},
		{name: "a laggard is dropped before the snapshot is", h: Holdings{Current: shaped(400, 200)},
			pin:  func(b *files.Blob) bool { return b.Snapshot == nil && b.To > 150 },
			want: "seg0 !seg100 !seg200 rdb200"},
		{name: "so is one that reads an old snapshot", h: Holdings{Current: shaped(300, 100, 150)},
			pin:  func(b *files.Blob) bool { return b.Snapshot != nil && b.Snapshot.Offset == 100 },
			want: "seg0 !rdb100 !seg100 rdb150"},
		{name: "an unfinished unit stays", h: Holdings{Current: unfinished},
			want: "!seg0 rdb0"},
		{name: "the last segment goes once it is closed", h: Holdings{Current: shaped(200, 200), TailSerial: 2},
			want: "seg0 seg100"},
		{name: "a replaced history keeps its snapshot longest", h: Holdings{Current: shaped(200, 100), Previous: retiredAt(0, shaped(400, 50, 150))},
			want: "old-rdb50 old-seg0 old-seg300 old-seg200 old-rdb150 old-seg100 seg0"},
		{name: "set-aside files get an eighth of the budget", h: Holdings{Current: shaped(300, 100), Asides: []Aside{{"a", 100}, {"b", 100}}},
			want: "a seg0 !seg100 rdb100 !b"},
		{name: "without a window, a replaced history goes first", h: Holdings{Current: shaped(500, 150, 350), Previous: retiredAt(260, shaped(0, 0))},
			want: "old-rdb0 seg0 seg100 rdb150 seg200 !seg300 rdb350"},
		{name: "a window keeps its first snapshot, and a history replaced within it",
			h:    Holdings{Current: shaped(500, 150, 280, 350), Previous: retiredAt(260, shaped(0, 0)), RestoreFrom: minute(250)},
			want: "seg0 old-rdb0 rdb280 seg100 rdb150 seg200 !seg300 rdb350"},
		{name: "but not one replaced before it",
			h:    Holdings{Current: shaped(500, 150, 350), Previous: retiredAt(240, shaped(0, 0)), RestoreFrom: minute(250)},
			want: "old-rdb0 seg0 seg100 rdb150 seg200 !seg300 rdb350"},
		{name: "a window longer than the history keeps the oldest snapshot",
			h:    Holdings{Current: shaped(400, 10, 20, 300), RestoreFrom: minute(0)},
			want: "rdb20 seg0 rdb10 seg100 seg200"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			tc.h.Budget, tc.h.Pinned = 1000, func(b *files.Blob) bool { return tc.pin != nil && tc.pin(b) }
			if got := deletionOrder(tc.h); got != tc.want {
				t.Errorf("\n got %s\nwant %s", got, tc.want)
			}
		})
	}
}

package backlog

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

// shaped returns a history with segments of 100 bytes from 0 to end. A
// snapshot at offset n is taken n minutes after noon.
func shaped(end Offset, snapshots ...Offset) *history {
	g := &history{End: mark{Offset: end}}
	for from := Offset(0); from < end; from += 100 {
		g.Segments = append(g.Segments, &blob{Serial: 1, From: from, To: from + 100})
	}
	for _, at := range snapshots {
		g.Snapshots = append(g.Snapshots, &blob{Snapshot: &Snapshot{Offset: at, Taken: minute(at)}})
	}
	return g
}

func minute(n Offset) time.Time { return noon.Add(time.Duration(n) * time.Minute) }

func retiredAt(n Offset, g *history) []*history {
	g.Retired = minute(n)
	return []*history{g}
}

// deletionOrder deletes all it can, and marks each last resort with "!".
func deletionOrder(h holdings) string {
	var order []string
	for {
		v, name := h.expendable(), ""
		if !v.found() {
			v, name = h.lastResort(), "!"
		}
		if v.of != nil && v.of != h.current {
			name += "old-"
		}
		switch {
		case v.aside != nil:
			name, h.asides = name+h.asides[0].name, h.asides[1:]
		case v.blob == nil:
			return strings.Join(order, " ")
		case v.blob.Snapshot != nil:
			name += fmt.Sprint("rdb", v.blob.Snapshot.Offset)
		default:
			name += fmt.Sprint("seg", v.blob.From)
		}
		if order = append(order, name); v.blob != nil {
			v.of.remove(v.blob)
		}
	}
}

func TestRetentionOrder(t *testing.T) {
	unfinished := shaped(300, 0)
	unfinished.End.Offset = 150
	for _, tc := range []struct {
		name string
		h    holdings
		pin  func(*blob) bool
		want string
	}{
		{name: "the stream before the snapshot goes first", h: holdings{current: shaped(400, 200)},
			want: "seg0 seg100 !seg200 rdb200"},
		{name: "the last snapshot but one outlasts older ones", h: holdings{current: shaped(400, 110, 150, 300)},
			want: "rdb110 seg0 seg100 rdb150 seg200"},
		{name: "a laggard is dropped before the snapshot is", h: holdings{current: shaped(400, 200)},
			pin:  func(b *blob) bool { return b.Snapshot == nil && b.To > 150 },
			want: "seg0 !seg100 !seg200 rdb200"},
		{name: "so is one that reads an old snapshot", h: holdings{current: shaped(300, 100, 150)},
			pin:  func(b *blob) bool { return b.Snapshot != nil && b.Snapshot.Offset == 100 },
			want: "seg0 !rdb100 !seg100 rdb150"},
		{name: "an unfinished unit stays", h: holdings{current: unfinished},
			want: "!seg0 rdb0"},
		{name: "the last segment goes once it is closed", h: holdings{current: shaped(200, 200), tailSerial: 2},
			want: "seg0 seg100"},
		{name: "a replaced history keeps its snapshot longest", h: holdings{current: shaped(200, 100), previous: retiredAt(0, shaped(400, 50, 150))},
			want: "old-rdb50 old-seg0 old-seg300 old-seg200 old-rdb150 old-seg100 seg0"},
		{name: "set-aside files get an eighth of the budget", h: holdings{current: shaped(300, 100), asides: []aside{{"a", 100}, {"b", 100}}},
			want: "a seg0 !seg100 rdb100 !b"},
		{name: "without a window, a replaced history goes first", h: holdings{current: shaped(500, 150, 350), previous: retiredAt(260, shaped(0, 0))},
			want: "old-rdb0 seg0 seg100 rdb150 seg200 !seg300 rdb350"},
		{name: "a window keeps its first snapshot, and a history replaced within it",
			h:    holdings{current: shaped(500, 150, 280, 350), previous: retiredAt(260, shaped(0, 0)), restoreFrom: minute(250)},
			want: "seg0 old-rdb0 rdb280 seg100 rdb150 seg200 !seg300 rdb350"},
		{name: "but not one replaced before it",
			h:    holdings{current: shaped(500, 150, 350), previous: retiredAt(240, shaped(0, 0)), restoreFrom: minute(250)},
			want: "old-rdb0 seg0 seg100 rdb150 seg200 !seg300 rdb350"},
		{name: "a window longer than the history keeps the oldest snapshot",
			h:    holdings{current: shaped(400, 10, 20, 300), restoreFrom: minute(0)},
			want: "rdb20 seg0 rdb10 seg100 seg200"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			tc.h.budget, tc.h.pinned = 1000, func(b *blob) bool { return tc.pin != nil && tc.pin(b) }
			if got := deletionOrder(tc.h); got != tc.want {
				t.Errorf("\n got %s\nwant %s", got, tc.want)
			}
		})
	}
}

func TestRestoreWindowOutlastsNewerSnapshots(t *testing.T) {
	for window, covered := range map[time.Duration]bool{0: false, 5 * time.Hour: true} {
		synctest.Test(t, func(t *testing.T) {
			opts := smallStore
			opts.RestoreWindow = window
			tr := newTrial(t, opts).run(begun...)
			for range 6 {
				time.Sleep(time.Hour)
				tr.run(feed(1, 1500), refresh(0, 3000), doTrim)
			}
			oldest := time.Since(tr.settled.RestoreFrom)
			tr.expect((oldest >= 5*time.Hour) == covered, "with a window of %v, the oldest snapshot is %v old", window, oldest)
		})
	}
}

func TestBudgetDropsALaggardLast(t *testing.T) {
	tr := newTrial(t, smallStore).run(nearlyFull...)
	laggard, err := tr.s.Resume(replstream.Position{ID: tr.settled.ID, Offset: 1000})
	tr.must(err)
	tr.run(refresh(0, 300), doTrim)
	tr.expect(tr.settled.Start == 1000, "trimming took what a Reader needs")
	tr.run(times(4, feed(1, 2100))...).accounted()
	tr.expect(errors.Is(laggard.Err(), ErrEvicted) && tr.settled.Snapshot != nil, "%v, %+v", laggard.Err(), tr.settled)
}

func TestTooLargeForTheBudget(t *testing.T) {
	tr := newTrial(t, smallStore).run(begun...)
	var tooLarge *BudgetError
	tr.expect(errors.As(refresh(0, 20<<10)(tr), &tooLarge) && tooLarge.Size == 20<<10, "got %v", tooLarge)
	in, err := tr.s.Receive(tr.s.position(), 0)
	tr.must(err)
	_, err = in.Write(make([]byte, 20<<10))
	in.Close()
	tr.expect(errors.As(err, &tooLarge) && len(tr.files(snapshotSuffix)) == 1, "a snapshot of unknown size gave %v", err)

	err = feedParts(20, 40<<10, true)(tr)
	tr.expect(errors.Is(err, ErrUnitTooLarge), "a huge unit gave %v", err)
	tr.run(doPrepare).accounted()
	tr.run(fullSync(0, 300), feed(1, 10)).must(tr.m.served(tr.s))
}

func TestALongSegmentDoesNotBlockTheStore(t *testing.T) {
	long := func() *trial {
		tr := newTrial(t, Options{MaxDisk: 1 << 20, shrink: 5}).run(begun...).run(times(4, feed(1, 10<<10))...)
		tr.expect(len(tr.files(segmentSuffix)) == 1, "want one segment")
		return tr
	}
	for name, next := range map[string]step{"append": feed(1, 10), "full sync": fullSync(0, 300)} {
		t.Run(name+" after --max-disk was lowered", func(t *testing.T) {
			tr := long()
			tr.close()
			tr.opts = smallStore
			tr.must(tr.open())
			tr.run(next).accounted()
		})
	}
	t.Run("a large append after another", func(t *testing.T) {
		tr := newTrial(t, smallStore).run(begun...)
		newCrasher(tr).run(times(2, feed(1, 15<<10))...)
		tr.accounted()
	})
}

func TestReplacedHistoriesAreBounded(t *testing.T) {
	tr := newTrial(t, Options{}).run(fullSync(0, 5000))
	withData := tr.files(snapshotSuffix)[0]
	tr.run(times(maxPrevious+3, fullSync(0, 10))...)
	files := tr.files(snapshotSuffix)
	tr.expect(tr.settled.Previous == maxPrevious && len(files) == maxPrevious+1 && slices.Contains(files, withData), "%d are kept", tr.settled.Previous)
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "at rest")
}

package backlog

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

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
	tr.expect(errors.As(err, &tooLarge) && len(tr.files(files.SnapshotSuffix)) == 1, "a snapshot of unknown size gave %v", err)

	err = feedParts(20, 40<<10, true)(tr)
	tr.expect(errors.Is(err, ErrUnitTooLarge), "a huge unit gave %v", err)
	tr.run(doPrepare).accounted()
	tr.run(fullSync(0, 300), feed(1, 10)).must(tr.m.served(tr.s))
}

func TestALongSegmentDoesNotBlockTheStore(t *testing.T) {
	long := func() *trial {
		tr := newTrial(t, Options{MaxDisk: 1 << 20, shrink: 5}).run(begun...).run(times(4, feed(1, 10<<10))...)
		tr.expect(len(tr.files(files.SegmentSuffix)) == 1, "want one segment")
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
	withData := tr.files(files.SnapshotSuffix)[0]
	tr.run(times(maxPrevious+3, fullSync(0, 10))...)
	files := tr.files(files.SnapshotSuffix)
	tr.expect(tr.settled.Previous == maxPrevious && len(files) == maxPrevious+1 && slices.Contains(files, withData), "%d are kept", tr.settled.Previous)
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "at rest")
}

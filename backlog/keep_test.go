package backlog

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

// roomy has segments of 16 KiB. A snapshot of 64 KiB gives it the default proportions.
var roomy = Options{MaxDisk: 256 << 10, shrink: 5}

func (tr *trial) logged(words ...string) {
	tr.t.Helper()
	for line := range strings.Lines(tr.log.String()) {
		found := true
		for _, word := range words {
			found = found && strings.Contains(line, word)
		}
		if found {
			return
		}
	}
	tr.expect(false, "no line of the log has %q", words)
}

func restorableFields(id replstream.ID, from, to Offset) string {
	return fmt.Sprintf(`"restorable_id":%q,"restorable_from":%d,"restorable_to":%d`, id, from, to)
}

func TestAutomaticBudgetNeverFalls(t *testing.T) {
	for name, vanish := range map[string]step{"a restart of the origin": fullSync(0, 10), "FLUSHALL": refresh(0, 10)} {
		t.Run(name, func(t *testing.T) {
			tr := newTrial(t, Options{shrink: 5}).run(fullSync(1000, 200<<10), feed(1, 10))
			budget, large := tr.settled.Budget, tr.files(files.SnapshotSuffix)[0]
			tr.run(vanish, doTrim).close()
			tr.must(tr.open())
			tr.run(doTrim)
			tr.expect(budget == 800<<10 && tr.settled.Budget == budget && tr.disk.Files()[large] != nil, "the budget went from %d to %d", budget, tr.settled.Budget)
		})
	}
}

func TestUnfinishedSnapshotCostsNothingOfAnAutomaticBudget(t *testing.T) {
	tr := newTrial(t, Options{shrink: 5}).run(fullSync(0, 64<<10)).run(times(42, feed(1, 4<<10))...)
	in, err := tr.s.Receive(replstream.Position{ID: replstream.NewID()}, 0)
	tr.must(err)
	_, err = in.Write(make([]byte, 64<<10))
	tr.must(err)
	tr.run(doTrim)
	in.Close()
	tr.run(doTrim).accounted()
	tr.expect(tr.settled.Start == 0 && tr.settled.Snapshot != nil, "%+v", tr.settled)
}

func TestRewindNeedsNoRoom(t *testing.T) {
	for name, volume := range map[string]int64{"in the budget": 1 << 40, "on the volume": 230 << 10} {
		t.Run(name, func(t *testing.T) {
			tr := newTrial(t, roomy).run(fullSync(0, 20<<10), feed(1, 10)).run(times(40, feed(1, 4<<10))...)
			tr.disk.SetCapacity(volume)
			tr.run(rewind(40))
			tr.disk.SetCapacity(1 << 40)
			tr.s.measure()
			tr.run(feed(1, 10), doTrim).accounted()
			tr.expect(tr.settled.Start == 0 && tr.settled.Snapshot != nil && len(tr.files(files.AbandonSuffix)) == 1, "%+v", tr.settled)
		})
	}
}

func TestAbandonedWritesAreFinishedAfterACrash(t *testing.T) {
	tr := newTrial(t, smallStore).run(nearlyFull...)
	old := tr.s.position()
	from := tr.m.back(old, 6)
	want := append(replstream.AppendRequest(nil, "SELECT", fmt.Sprint(from.DB)), tr.m.between(old.ID, from.Offset, old.Offset)...)
	resumed, calls := 0, 0
	tr.disk.SetHook(func(call faultfs.Call) error {
		calls++
		for i, loss := range faultfs.Losses {
			if !sampled(calls + i) {
				continue
			}
			after := tr.on(tr.disk.Crash(loss, uint64(i)))
			before := after.disk.Files()
			if after.must(after.open()); after.settled.ID == old.ID {
				after.expect(after.settled.End == old.Offset, "%s before %v: it ends at %d", loss, call, after.settled.End)
				continue
			}
			name := after.files(files.AbandonSuffix)[0]
			after.expect(bytes.Equal(after.disk.Files()[name], want), "%s before %v: the file is not whole", loss, call)
			if len(before[name]) < len(want) {
				resumed++
			}
		}
		return nil
	})
	tr.run(rewind(6)).expect(resumed > 0, "no crash fell into the move")
}

func TestAbandonedWritesOutlastTheSnapshotForADay(t *testing.T) {
	for wait, kept := range map[time.Duration]bool{time.Hour: true, 25 * time.Hour: false} {
		synctest.Test(t, func(t *testing.T) {
			tr := newTrial(t, roomy).run(fullSync(0, 20<<10), feed(1, 10))
			from := tr.settled.End
			old := tr.run(times(30, feed(1, 4<<10))...).settled
			tr.run(rewind(30))
			time.Sleep(wait)
			tr.run(times(35, feed(1, 4<<10), doTrim)...)
			tr.expect((len(tr.files(files.AbandonSuffix)) == 1) == kept && (tr.settled.Snapshot == nil) == kept, "after %v: %+v", wait, tr.settled)
			if kept {
				tr.logged("the stream has outgrown", `"restorable_from":0`)
			} else {
				tr.logged("deleted abandoned writes", restorableFields(old.ID, from+1, old.End))
			}
		})
	}
}

func TestFullVolumeSparesAbandonedWrites(t *testing.T) {
	tr := newTrial(t, roomy).run(fullSync(0, 300), feed(1, 10)).run(times(30, feed(1, 4<<10))...).run(rewind(30))
	tr.disk.SetCapacity(200 << 10)
	tr.s.measure()
	tr.run(times(30, feed(1, 4<<10), doTrim)...)
	tr.expect(len(tr.files(files.AbandonSuffix)) == 1, "they are gone")
}

func TestRewindPastEverySnapshotKeepsOne(t *testing.T) {
	tr := newTrial(t, roomy).run(fullSync(0, 300), feed(3, 10), refresh(0, 300))
	tr.must(tr.disk.Remove(tr.files(files.SnapshotSuffix)[0]))
	tr.run(doScrub, feed(1, 10), rewind(2), doTrim)
	tr.expect(tr.settled.Snapshot == nil && tr.settled.Previous == 1 && len(tr.files(files.SnapshotSuffix)) == 1, "%+v", tr.settled)
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "at rest")
}

func TestPreferableRefreshFitsBesideOrDoesNotStart(t *testing.T) {
	tr := newTrial(t, roomy).run(fullSync(0, 64<<10)).run(times(40, feed(1, 4<<10))...)
	_, err := tr.s.ReceiveBeside(tr.s.position(), 0)
	tr.expect(errors.Is(err, ErrNoRoomBeside) && errors.Is(tr.s.FitsBeside(64<<10), ErrNoRoomBeside), "got %v", err)

	// One that is needed may cost the snapshot in service, and says so.
	old := tr.settled
	tr.run(refresh(0, 64<<10)).logged(`"level":"warn"`, "a snapshot that is needed", restorableFields(old.ID, 0, old.End))
}

func TestCutFullSyncLeavesASnapshotToRestore(t *testing.T) {
	tr := newTrial(t, smallStore).run(fullSync(0, 4000)).run(times(7, feed(1, 2100))...)
	newCrasher(tr).run(func(tr *trial) error {
		in, err := tr.s.Receive(replstream.Position{ID: replstream.NewID()}, 0)
		if err == nil {
			defer in.Close()
			_, err = in.Write(make([]byte, 11<<10))
		}
		return err
	})
	tr.disk.SetHook(nil)
	tr.run(times(15, feed(1, 2100), doTrim)...).close()
	a, err := readArchive(t.Context(), tr.disk, livePace)
	tr.must(err)
	tr.expect(tr.settled.Snapshot == nil && len(a.Histories) == 2 && len(a.Histories[1].Snapshots) == 1, "%+v", tr.settled)
}

func TestPreferableRefreshIsDroppedFirst(t *testing.T) {
	for _, outgrows := range []string{"the snapshot", "the stream"} {
		t.Run(outgrows, func(t *testing.T) {
			tr := newTrial(t, roomy).run(fullSync(0, 30<<10), fullSync(0, 64<<10)).run(times(15, feed(1, 4<<10))...)
			in, err := tr.s.ReceiveBeside(tr.s.position(), 0)
			tr.must(err)
			_, err = in.Write(make([]byte, 60<<10))
			tr.must(err)
			if outgrows == "the stream" {
				tr.run(times(12, feed(1, 4<<10), doTrim)...)
			} else {
				_, err = in.Write(make([]byte, 60<<10))
				tr.expect(errors.Is(err, ErrNoRoomBeside), "Write gave %v", err)
			}
			_, err = in.Write([]byte{1})
			tr.expect(errors.Is(err, ErrNoRoomBeside) && errors.Is(in.Add(Snapshot{}), ErrNoRoomBeside), "Write gave %v", err)
			st := tr.s.State()
			tr.expect(st.Snapshot != nil && st.Previous == 1 && len(tr.files(files.SnapshotSuffix)) == 2, "%+v", st)
			in.Close()
			tr.accounted()
			tr.close()
		})
	}
}

func TestRefreshesAheadOfNeedGoOnForEver(t *testing.T) {
	for name, opts := range map[string]Options{
		"--max-disk": roomy, "automatic": {shrink: 5}, "a long window": {MaxDisk: roomy.MaxDisk, shrink: 5, RestoreWindow: time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			const size = 64 << 10
			tr := newTrial(t, opts).run(fullSync(0, size), feed(1, 4<<10), fullSync(0, size))
			for range 300 {
				st := tr.run(feed(1, 4<<10), doTrim).settled
				tr.expect(st.Snapshot != nil, "the snapshot in service is gone")
				if st.End-st.Snapshot.Offset < size || tr.s.FitsBeside(size) != nil {
					continue
				}
				in, err := tr.s.ReceiveBeside(tr.s.position(), size)
				tr.must(err)
				_, err = in.Write(make([]byte, size))
				tr.must(err, in.Add(Snapshot{Taken: time.Now()}))
				in.Close()
			}
		})
	}
}

func TestHugeUnitLeavesTheSnapshotAlone(t *testing.T) {
	tr := newTrial(t, roomy).run(fullSync(0, 20<<10), feed(1, 10), fullSync(0, 20<<10), feed(1, 10))
	err := feedParts(40, 300<<10, true)(tr)
	st := tr.run(doPrepare).settled
	tr.expect(errors.Is(err, ErrUnitTooLarge) && st.Snapshot != nil && st.Previous == 1, "%v, %+v", err, st)
}

func TestHugeUnitCostsMoreOnlyIfItIsKnownToFit(t *testing.T) {
	for size, fits := range map[int]bool{190 << 10: true, 300 << 10: false} {
		for _, known := range []bool{true, false} {
			tr := newTrial(t, roomy).run(fullSync(0, 40<<10)).run(times(12, feed(1, 4<<10))...)
			if known {
				tr.s.ExpectEnd(tr.settled.End.Add(size + 200))
			}
			err := feedParts(40, size, true)(tr)
			st, passes := tr.run(doPrepare).settled, fits && known
			tr.expect((err == nil) == passes && (st.Snapshot == nil) == passes, "%d bytes, known %t: %v, %+v", size, known, err, st)
			tr.accounted()
		}
	}
}

func TestDeletedHistoryIsLogged(t *testing.T) {
	tr := newTrial(t, smallStore).run(begun...)
	old := tr.settled
	tr.run(fullSync(0, 300)).run(times(12, feed(1, 2100), doTrim)...)
	tr.logged(`"level":"warn"`, "deleted a replaced history", restorableFields(old.ID, 1000, old.End), "restorable_since", "restorable_until")

	tr = newTrial(t, Options{}).run(fullSync(7, 10))
	old = tr.settled
	tr.run(times(maxPrevious+1, fullSync(0, 20))...).logged("there are too many", restorableFields(old.ID, 7, 7))
}

func TestCutWindowIsToldUntilItHasHealed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := roomy
		opts.RestoreWindow = 3 * time.Hour
		tr := newTrial(t, opts).run(begun...)
		hours := func(n, appends int) {
			for range n {
				time.Sleep(time.Hour)
				tr.run(times(appends, feed(1, 4<<10), doTrim)...).run(refresh(0, 4<<10), doTrim)
			}
		}
		hours(12, 6)
		tr.expect(!tr.settled.WindowCut && tr.settled.Start > 1000, "a window that fits: %+v", tr.settled)
		hours(3, 25)
		tr.logged(`"level":"warn"`, "cut the restore window short")
		tr.close()
		tr.must(tr.open())
		tr.expect(tr.settled.WindowCut, "a restart has ended the alert")
		hours(6, 1)
		tr.expect(!tr.settled.WindowCut, "the alert has not ended")
	})
}

package backlog

import (
	"fmt"
	"hash/maphash"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

// scenario is one of the store's jobs, with the steps that lead up to it.
type scenario struct {
	name        string
	fsync       Fsync
	setup, test []step
	// deletes is the end of a file's name that the test must delete.
	deletes string
	// saves says that a new id must come with a file of abandoned writes.
	saves bool
}

var (
	begun = []step{fullSync(1000, 300), feed(2, 50)}
	// threeSegments ends in units that are not yet synced.
	threeSegments = slices.Concat(begun, times(2, feed(3, 700)), []step{doCheckpoint, feed(2, 40)})
	nearlyFull    = slices.Concat(begun, times(7, feed(1, 2100)), []step{doCheckpoint})
)

var scenarios = []scenario{
	{name: "first sync", test: []step{fullSync(0, 300), feed(1, 10), doSync}},
	{name: "append", setup: begun, test: []step{feed(1, 10), doSync, feed(2, 10), feed(1, 10), nextBlock, feed(1, 10), doCheckpoint, feed(1, 10), doSync}},
	{name: "always", fsync: FsyncAlways, setup: begun, test: []step{feed(1, 2100), feed(1, 10), feedParts(2, 100, true)}},
	{name: "parts", setup: begun, test: []step{feedParts(3, 4500, true, doSync), doSync, feedParts(2, 100, false), doPrepare, feed(1, 10)}},
	{name: "rotation", setup: begun, test: []step{feed(1, 2100), feed(1, 2100), feed(1, 10), doSync, doCheckpoint}},
	{name: "replace", setup: threeSegments, test: []step{fullSync(1100, 200), feed(1, 10), doSync}},
	{name: "refresh", setup: threeSegments, test: []step{refresh(1, 200), feed(1, 10), refresh(0, 200)}},
	{name: "fork", setup: threeSegments, test: []step{failover(0), feed(1, 10), failover(2), feed(3, 10), doSync}},
	{name: "rewind", saves: true, setup: append(slices.Clip(threeSegments), refresh(0, 200)), test: []step{rewind(6), feed(1, 10), doSync}},
	{name: "rewind without room", saves: true, setup: nearlyFull, test: []step{rewind(6), feed(1, 10), doSync}},
	{name: "trim", setup: nearlyFull, deletes: "1000-2.seg", test: []step{feed(1, 2100), refresh(0, 2500), doTrim, feed(1, 10)}},
	{name: "outgrow", setup: nearlyFull, deletes: "1000-2.seg", test: append(times(5, feed(1, 2100)), doTrim)},
	{name: "delete replaced", deletes: "-8.seg", setup: append(slices.Clip(nearlyFull), fullSync(50, 200)), test: append(times(3, feed(1, 2100)), doTrim)},
}

func (sc scenario) prepare(t *testing.T) *trial {
	opts := smallStore
	opts.Fsync = sc.fsync
	return newTrial(t, opts).run(sc.setup...)
}

// eachScenario runs on a clock of its own, so that the calls are the same every time.
func eachScenario(t *testing.T, test func(*testing.T, scenario)) {
	for _, sc := range scenarios {
		t.Run(sc.name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) { test(t, sc) })
		})
	}
}

// sampled thins out the exhaustive loops under -short.
func sampled(n int) bool { return !testing.Short() || n%7 == 0 }

func changesDisk(op faultfs.Op) bool {
	return !slices.Contains([]faultfs.Op{faultfs.Open, faultfs.Read, faultfs.List, faultfs.Free, faultfs.Lock}, op)
}

// crasher crashes a trial in every way, and checks each outcome that is new.
type crasher struct {
	*trial
	seed           maphash.Seed
	seen           map[uint64]bool
	steps, crashes uint64
	// abandons is an id that is left by a rewind.
	abandons replstream.ID
}

func newCrasher(tr *trial) *crasher {
	return &crasher{trial: tr, seed: maphash.MakeSeed(), seen: map[uint64]bool{}}
}

func (c *crasher) isNew(image *faultfs.FS, loss faultfs.Loss) bool {
	c.crashes++
	sum := maphash.Comparable(c.seed, loss == faultfs.Scramble)
	for id, p := range c.promised {
		sum += maphash.Comparable(c.seed, [...]any{id, p.Start, p.Synced, c.settled.ID})
	}
	for name, data := range image.Files() {
		if name != manifest.TempName {
			sum += maphash.Comparable(c.seed, [...]any{name, maphash.Bytes(c.seed, data)})
		}
	}
	defer func() { c.seen[sum] = true }()
	return !c.seen[sum]
}

func (c *crasher) crash(when string) {
	c.observe()
	c.steps++
	for i, loss := range append(slices.Clip(faultfs.Losses), faultfs.Tear, faultfs.Scramble) {
		if !sampled(int(c.steps) + i) {
			continue
		}
		image := c.disk.Crash(loss, c.crashes)
		if !c.isNew(image, loss) && loss != faultfs.Kill {
			continue
		}
		if loss == faultfs.Kill || (loss == faultfs.Tear && c.steps%4 == 0) {
			c.crashRecovery(image, fmt.Sprintf("after %s %s", loss, when))
		}
		after := c.survives(image, loss, when)
		image.SetHook(nil)
		after.expect(c.abandons == "" || after.settled.ID == c.abandons || len(after.files(files.AbandonSuffix)) == 1,
			"%s, %s: the abandoned writes are lost", loss, when)
		if after.settled.ID != "" && (loss == faultfs.Kill || loss == faultfs.Tear) {
			// What recovery has taken over is durable, and the stream goes on from it.
			after.run(feed(1, 10), doSync).accounted()
			after.survives(image.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "after recovery from a crash "+when)
		}
		after.close()
	}
}

// crashRecovery has the power fail at each step of the next Open.
func (c *crasher) crashRecovery(image *faultfs.FS, when string) {
	image.SetHook(func(call faultfs.Call) error {
		if call.Op != faultfs.SyncDir && call.Op != faultfs.Remove && call.Op != faultfs.Rename && call.Op != faultfs.Sync {
			return nil // since the last of those, only the temporary file has changed
		}
		for _, loss := range []faultfs.Loss{faultfs.KeepRemovals, faultfs.LoseData} {
			if again := image.Crash(loss, 0); c.isNew(again, loss) {
				c.survives(again, loss, fmt.Sprintf("before %v of the recovery %s", call, when))
			}
		}
		return nil
	})
}

func (c *crasher) run(steps ...step) {
	c.disk.SetHook(func(call faultfs.Call) error {
		if changesDisk(call.Op) {
			c.crash(fmt.Sprintf("before step %d, %v", c.steps, call))
		}
		return nil
	})
	for i, step := range steps {
		c.trial.run(step)
		c.crash(fmt.Sprintf("after operation %d", i))
	}
}

func TestCrashAtEveryStep(t *testing.T) {
	eachScenario(t, func(t *testing.T, sc scenario) {
		c := newCrasher(sc.prepare(t))
		if sc.saves {
			c.abandons = c.settled.ID
		}
		doomed := len(c.files(sc.deletes))
		c.run(sc.test...)
		c.expect(sc.deletes == "" || (doomed == 1 && len(c.files(sc.deletes)) == 0), "%s was not deleted", sc.deletes)
		c.close()
		c.crash("after Close")
		c.expect(c.s.State().Synced == c.settled.End, "Close left something unsynced")
		t.Logf("%d steps, %d crashes, %d different outcomes", c.steps, c.crashes, len(c.seen))
	})
}

func TestCrashWhileMakingTheStore(t *testing.T) {
	tr := newTrial(t, smallStore)
	first := tr.on(faultfs.New())
	first.disk.SetHook(func(call faultfs.Call) error {
		for i, loss := range faultfs.Losses {
			tr.survives(first.disk.Crash(loss, uint64(i)), loss, fmt.Sprint("before ", call)).close()
		}
		return nil
	})
	first.must(first.open())
}

// Retention may run between a refresh and its manifest. It must not delete the
// only snapshot that the disk knows of.
func TestCrashAfterDeletingForAnUnsavedSnapshot(t *testing.T) {
	tr := newTrial(t, smallStore).run(nearlyFull...)
	tr.disk.SetHook(func(call faultfs.Call) error {
		if call.Name == manifest.TempName {
			return syscall.EMFILE
		}
		return nil
	})
	tr.expect(refresh(0, 2000)(tr) != nil, "the manifest was written")
	newCrasher(tr).run(func(tr *trial) error { tr.s.trim(tr.opts.MaxDisk); return nil })
	tr.expect(tr.settled.Start > 1000 && len(tr.files(files.SnapshotSuffix)) == 1, "nothing was deleted")
}

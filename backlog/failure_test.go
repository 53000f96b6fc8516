package backlog

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// fault is a way for calls to fail: once, or until the disk is mended.
type fault struct {
	err     error
	ops     []faultfs.Op
	lasting bool
}

var diskFaults = []fault{
	{err: syscall.EIO, ops: []faultfs.Op{faultfs.Create, faultfs.Write, faultfs.Sync, faultfs.SyncDir, faultfs.Rename, faultfs.Remove, faultfs.List, faultfs.Free, faultfs.Lock}},
	{err: faultfs.ErrShort, ops: []faultfs.Op{faultfs.Write}},
	{err: syscall.ENOSPC, lasting: true, ops: []faultfs.Op{faultfs.Create, faultfs.Write, faultfs.Sync, faultfs.SyncDir, faultfs.Rename}},
	{err: syscall.EMFILE, lasting: true, ops: []faultfs.Op{faultfs.Create, faultfs.Open, faultfs.List, faultfs.SyncDir, faultfs.Lock}},
}

// strike fails the nth call that the fault applies to. It returns where it notes that call.
func (f fault) strike(disk *faultfs.FS, n int) *faultfs.Call {
	struck := new(faultfs.Call)
	disk.SetHook(func(call faultfs.Call) error {
		if !slices.Contains(f.ops, call.Op) {
			return nil
		}
		if n--; n == -1 {
			*struck = call
		}
		if n == -1 || (n < 0 && f.lasting) {
			return f.err
		}
		return nil
	})
	return struck
}

// failOn fails one kind of call on files with that ending, until the disk is mended.
func (tr *trial) failOn(op faultfs.Op, suffix string, err error) {
	tr.disk.SetHook(func(call faultfs.Call) error {
		if call.Op == op && strings.HasSuffix(call.Name, suffix) {
			return err
		}
		return nil
	})
}

func TestFailEveryCall(t *testing.T) {
	eachScenario(t, func(t *testing.T, sc scenario) {
		runs := 0
		for _, f := range diskFaults {
			for n := 0; ; n++ {
				if !sampled(n) {
					continue
				}
				if !failCall(sc.prepare(t), sc.test, f, n) {
					break
				}
				runs++
			}
		}
		t.Logf("%d failed calls", runs)
	})
}

// failCall runs steps with a fault at the nth call, and reports whether there was such a call.
func failCall(tr *trial, steps []step, f fault, n int) bool {
	struck := f.strike(tr.disk, n)
	var err error
	for ; len(steps) > 0 && struck.Op == ""; steps = steps[1:] {
		if err = steps[0](tr); err == nil && tr.s.State().Failure == nil {
			tr.settle()
		}
		tr.expect(err == nil || (struck.Op != "" && errors.Is(err, f.err)), "%v at %v gave %v", f.err, *struck, err)
	}
	if struck.Op == "" {
		return false
	}
	when := fmt.Sprintf("after %q at call %d, %v", f.err, n, *struck)
	// The background jobs, and the next link, try again in vain.
	_ = tr.s.Sync()
	if f.lasting {
		_ = tr.s.Prepare()
	}
	tr.observe()
	tr.deletedUnannounced = vfs.Exhausted(f.err) && tr.s.State().Start > 1000
	if !vfs.Exhausted(f.err) {
		tr.must(tr.m.served(tr.s))
	}
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, when)
	restarted := tr.survives(tr.disk.Crash(faultfs.Kill, 0), faultfs.Kill, when)
	if struck.Op == faultfs.Sync {
		restarted.survives(restarted.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "after a restart "+when)
	}

	tr.disk.SetHook(nil)
	tr.run(doPrepare).must(tr.s.moveAbandoned())
	if tr.settled.ID == "" {
		tr.run(begun...)
	}
	tr.run(feed(1, 10), doSync)
	tr.disk.DropCaches()
	tr.must(tr.m.served(tr.s))
	st := tr.s.State()
	tr.expect(st.Failure == nil && st.Synced == st.End && st.DamagedFiles == 0, "%s it has not recovered: %+v", when, st)
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "once mended "+when)
	if struck.Op != faultfs.Remove {
		tr.accounted()
	}
	tr.close()
	return true
}

func TestFailEveryCallOfOpen(t *testing.T) {
	tr := newTrial(t, smallStore).run(threeSegments...).run(doSync, feed(1, 2100), feed(1, 10))
	for _, f := range diskFaults {
		for n := 0; ; n++ {
			next := tr.on(tr.disk.Crash(faultfs.Kill, 0))
			struck := f.strike(next.disk, n)
			err := next.open()
			if struck.Op == "" {
				break
			}
			when := fmt.Sprintf("after %q at call %d, %v", f.err, n, *struck)
			if next.disk.SetHook(nil); err != nil {
				next.expect(vfs.Exhausted(err) || !changesDisk(struck.Op), "%s, it does not open and serve: %v", when, err)
				next.expect(next.disk.Handles() == 0, "%s, files stay open", when)
				next.must(next.open())
			}
			next.must(next.m.served(next.s))
			next.run(doPrepare).must(tr.kept(next.s, faultfs.LoseAll))
			next.run(feed(1, 10), doSync)
			next.survives(next.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, when)
			next.close()
		}
	}
}

// A read that fails once costs nothing.
func TestFailEveryRead(t *testing.T) {
	tr := newTrial(t, smallStore).run(threeSegments...)
	f := fault{err: syscall.EIO, ops: []faultfs.Op{faultfs.Open, faultfs.Read}}
	for n := 0; ; n++ {
		next := tr.on(tr.disk.Crash(faultfs.Kill, 0))
		struck := f.strike(next.disk, n)
		if err := next.open(); err != nil {
			next.expect(errors.Is(err, syscall.EIO), "at %v: %v", *struck, err)
			next.must(next.open())
		}
		for _, err := range []error{next.m.served(next.s), doScrub(next), next.s.Prepare(), rewind(1)(next)} {
			next.expect(err == nil || (errors.Is(err, syscall.EIO) && !errors.Is(err, ErrCannotRewind)), "at %v: %v", *struck, err)
		}
		st := next.s.State()
		next.expect(st.DamagedFiles == 0 && st.Start == 1000 && st.Snapshot != nil, "at %v: %+v", *struck, st)
		if struck.Op == "" {
			break
		}
		next.heals()
	}
}

func TestFailedFsyncIsNeverRetried(t *testing.T) {
	for _, suffix := range []string{files.SegmentSuffix, files.IndexSuffix} {
		t.Run(suffix, func(t *testing.T) {
			tr := newTrial(t, smallStore).run(begun...).run(doSync)
			safe := tr.s.position()
			early, err := tr.s.Resume(replstream.Position{ID: safe.ID, Offset: 1000})
			tr.must(err)
			late, err := tr.s.Resume(safe)
			tr.must(err)
			tr.run(feed(2, 50))
			ahead, err := tr.s.Resume(tr.s.position())
			tr.must(err)

			tr.failOn(faultfs.Sync, suffix, syscall.EIO)
			tr.expect(tr.s.Sync() != nil, "the fsync did not fail")
			tr.disk.SetHook(nil)
			tr.expect(tr.s.Sync() != nil && feed(1, 10)(tr) != nil, "the store went on as if nothing had happened")
			_ = tr.s.Flush()
			st := tr.s.State()
			tr.expect(st.Synced == safe.Offset && tr.s.Written() == safe.Offset && st.DiskErrors == 1, "Written %d, %+v", tr.s.Written(), st)

			// The kernel may drop the pages at once. That costs only what was not synced.
			tr.disk.DropCaches()
			for _, r := range []*Reader{early, late} {
				err := tr.m.follow(r).drain()
				tr.expect(!errors.Is(err, errWrongBytes) && r.Offset() >= safe.Offset, "a Reader got to %d: %v", r.Offset(), err)
			}
			tr.run(doScrub, doPrepare)
			st = tr.s.State()
			tr.expect(st.End == safe.Offset && st.Start == 1000 && st.Snapshot != nil, "%+v", st)
			tr.expect(errors.Is(ahead.Err(), ErrLostTail), "a Reader past the cut has %v", ahead.Err())
			tr.run(feed(3, 10))
			tr.must(tr.m.follow(early).drain(), tr.m.served(tr.s))
		})
	}
}

func TestVolumeFillsUp(t *testing.T) {
	tr := newTrial(t, Options{MaxDisk: 4 << 20}).run(fullSync(0, 1000))
	tr.run(times(30, feed(1, 50<<10))...).run(refresh(0, 1000), feed(1, 10))

	// The stream before the snapshot can go, which is enough.
	tr.disk.SetCapacity(tr.disk.Used())
	tr.expect(vfs.Full(feed(1, 50<<10)(tr)) && vfs.Full(tr.s.State().Failure), "the volume is not full")
	tr.run(doPrepare, feed(1, 10))
	tr.expect(tr.settled.Start > 0 && tr.settled.Snapshot != nil, "%+v", tr.settled)

	// Now nothing would be enough, and what a replica needs stays.
	tr.disk.SetCapacity(0)
	tr.expect(vfs.Full(feed(1, 50<<10)(tr)) && vfs.Full(tr.s.Prepare()), "the volume is not full")
	tr.expect(tr.s.State().Snapshot != nil && tr.s.Written() == tr.settled.End, "%+v", tr.s.State())
	tr.must(tr.m.served(tr.s))
	restarted := tr.on(tr.disk.Crash(faultfs.Kill, 0))
	restarted.must(restarted.open())
	restarted.must(restarted.m.served(restarted.s))
	restarted.expect(restarted.settled.Failure != nil && restarted.settled.Snapshot != nil, "%+v", restarted.settled)

	for _, tr := range []*trial{tr, restarted} {
		tr.disk.SetCapacity(1 << 30)
		tr.run(doPrepare, feed(2, 10)).must(tr.m.served(tr.s))
		tr.close()
	}
}

func TestAppendsGoOnWithoutDescriptors(t *testing.T) {
	tr := newTrial(t, smallStore).run(begun...).run(doCheckpoint)
	tr.failOn(faultfs.Create, files.IndexSuffix, syscall.EMFILE)
	tr.run(times(2, feed(1, 2100))...)
	// Nor can the half-made segment be deleted. It must not hide those after it.
	tr.disk.SetHook(func(call faultfs.Call) error {
		if call.Op == faultfs.Remove || (call.Op == faultfs.Create && strings.HasSuffix(call.Name, files.IndexSuffix)) {
			return syscall.ENOMEM
		}
		return nil
	})
	tr.run(feed(1, 10))
	tr.disk.SetHook(nil)
	tr.run(feed(1, 10), doSync)
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "after a long segment")
}

// ErrCannotRewind costs the origin a fork, so a passing fault must not cause it.
func TestRewindCanBeRetriedAfterAPassingFault(t *testing.T) {
	tr := newTrial(t, smallStore).run(threeSegments...).run(doSync)
	for _, op := range []faultfs.Op{faultfs.Open, faultfs.Create} {
		tr.failOn(op, "", syscall.EMFILE)
		err := rewind(6)(tr)
		tr.expect(err != nil && !errors.Is(err, ErrCannotRewind), "%s: %v", op, err)
	}
	tr.disk.SetHook(nil)
	tr.run(doPrepare, rewind(6)).must(tr.m.served(tr.s))
}

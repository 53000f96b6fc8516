package backlog

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
)

func TestPassingReadErrorsCondemnNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := aged(t)
		r, err := tr.s.Full(true)
		tr.must(err)
		f := tr.m.follow(r)
		tr.failOn(faultfs.Read, "", syscall.EIO)
		for range 100 {
			err := f.drain()
			tr.run(doScrub).s.retrySuspects()
			tr.expect(errors.Is(err, ErrUnreadable) && errors.Is(tr.settled.Trouble, syscall.EIO), "%v, %+v", err, tr.settled)
			time.Sleep(retryEvery)
		}
		err = rewind(3)(tr)
		tr.expect(errors.Is(err, ErrUnreadable) && !errors.Is(err, ErrCannotRewind) && len(tr.files(files.AbandonSuffix)) == 0, "a rewind gave %v", err)
		tr.disk.SetHook(nil)
		tr.s.retrySuspects()
		tr.must(f.drain())
		st := tr.s.State()
		tr.expect(st.Trouble == nil && st.DamagedFiles == 0 && st.Start == 1000 && r.Offset() == st.End, "%+v", st)
	})
}

func TestLastingReadErrorIsDamage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := aged(t)
		bad := tr.files(files.SegmentSuffix)[1]
		tr.failOn(faultfs.Read, bad, syscall.EIO)
		start := time.Now()
		for tr.run(doScrub); tr.s.State().DamagedFiles == 0 && time.Since(start) < time.Hour; time.Sleep(retryEvery) {
			tr.s.retrySuspects()
		}
		took := time.Since(start)
		tr.expect(took >= condemnAfter && took < 2*condemnAfter && tr.disk.Files()[bad+files.DamagedSuffix] != nil, "it took %v", took)
		tr.expect(tr.s.State().Trouble == nil, "the disk still counts as failing")
		tr.heals()
	})
}

func TestReadErrorsAtStartUp(t *testing.T) {
	for name, tc := range map[string]struct {
		suffix       string
		lasts        time.Duration
		opens, whole bool
	}{
		"the disk, for a while":   {"", 40 * time.Second, true, true},
		"the disk, for good":      {"", time.Hour, false, true},
		"a segment, for a while":  {files.SegmentSuffix, 10 * time.Second, true, true},
		"a segment, for good":     {files.SegmentSuffix, time.Hour, true, false},
		"one manifest, for good ": {manifest.Name, time.Hour, true, true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				tr := newTrial(t, smallStore).run(threeSegments...)
				disk, until := tr.disk.Crash(faultfs.Kill, 0), time.Now().Add(tc.lasts)
				disk.SetHook(func(call faultfs.Call) error {
					if call.Op == faultfs.Read && strings.HasSuffix(call.Name, tc.suffix) && time.Now().Before(until) {
						return syscall.EIO
					}
					return nil
				})
				s, err := Open("store", Options{fs: disk})
				tr.expect((err == nil) == tc.opens && (tc.opens || errors.Is(err, ErrUnreadable)), "Open gave %v", err)
				if disk.SetHook(nil); err != nil {
					s, err = Open("store", Options{fs: disk})
				}
				tr.must(err)
				tr.expect((s.State().End == tr.settled.End) == tc.whole, "it ends at %d of %d", s.State().End, tr.settled.End)
				tr.must(tr.m.served(s), s.Close())
			})
		})
	}
}

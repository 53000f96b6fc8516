package backlog

import (
	"errors"
	"io"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

// expectedStop reports whether a Reader of an undamaged store may return err.
func expectedStop(err error) bool {
	return slices.ContainsFunc([]error{io.EOF, ErrEvicted, ErrNewID, ErrRewound, ErrReplaced}, func(e error) bool { return errors.Is(err, e) })
}

// alongside runs the jobs over and over for as long as the writer lasts.
func alongside(writer func() error, jobs ...func() error) error {
	var group errgroup.Group
	var done atomic.Bool
	for _, job := range jobs {
		group.Go(func() (err error) {
			for ; err == nil && !done.Load(); runtime.Gosched() {
				err = job()
			}
			return err
		})
	}
	err := writer()
	done.Store(true)
	return errors.Join(err, group.Wait())
}

func TestConcurrentUse(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	tr := &trial{t: t, opts: Options{MaxDisk: 64 << 10, shrink: 5, Log: zerolog.Nop()}, disk: faultfs.New(), m: newModel()}
	opts := tr.opts
	opts.fs = tr.disk
	var err error
	tr.s, err = Open("store", opts)
	tr.must(err)
	tr.must(fullSync(0, 1000)(tr))
	tr.disk.SetHook(func(faultfs.Call) error { runtime.Gosched(); return nil })

	var reads, refreshes atomic.Int64
	read := func(open func() (*Reader, error)) func() error {
		return func() error {
			r, err := open()
			if err != nil {
				return nil // the budget was quicker
			}
			defer r.Close()
			if err := tr.m.follow(r).drain(); err != nil && !expectedStop(err) {
				return err
			}
			reads.Add(1)
			return nil
		}
	}
	writer := func() error {
		for round := 0; round < 12 || reads.Load() < 10 || refreshes.Load() < 10; round++ {
			last := []step{failover(1), rewind(1), fullSync(Offset(round), 1000)}[round%3]
			for _, step := range append(times(15, feed(2, 1200), feedParts(3, 3000, true)), last) {
				if err := step(tr); err != nil && !errors.Is(err, ErrCannotRewind) {
					return err
				}
			}
		}
		return nil
	}
	tr.must(alongside(writer,
		read(func() (*Reader, error) { return tr.s.Full(true) }),
		read(func() (*Reader, error) {
			st := tr.s.State()
			tr.s.Arrival(st.Start)
			return tr.s.Resume(replstream.Position{ID: st.ID, Offset: (st.Start + st.End) / 2})
		}),
		func() error {
			if err := refresh(0, 4000)(tr); !errors.Is(err, ErrNotHeld) {
				refreshes.Add(1)
				return err
			}
			return nil
		},
		func() error { return errors.Join(tr.s.Sync(), doScrub(tr), tr.m.agrees(tr.s.State())) },
	))
	tr.expect(tr.s.State().DamagedFiles == 0 && tr.s.State().DiskErrors == 0, "%+v", tr.s.State())
	tr.close()
	tr.settle()
	tr.accounted()
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "after Close")
}

// Another's eviction may make room, and a third reservation take it, between a
// look at the account and the choice of what to delete.
func TestRaceForRoomFailsNoAppend(t *testing.T) {
	tr := newTrial(t, smallStore).run(nearlyFull...)
	tr.disk.SetHook(func(faultfs.Call) error { runtime.Gosched(); return nil })
	borrow := func() error {
		const size = 2000
		if err := tr.s.reserve(size); err != nil {
			return err
		}
		runtime.Gosched()
		tr.s.removeFiles(size)
		return nil
	}
	tr.must(alongside(func() (err error) {
		for i := 0; i < 5000 && err == nil; i++ {
			err = feed(1, 1000)(tr)
		}
		return err
	}, borrow, borrow, borrow, borrow))
}

package backlog

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"pgregory.net/rapid"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/tail"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

// push appends n units and does not wait for the disk.
func push(n, size int) step {
	return func(tr *trial) error {
		p, end := tr.m.next(tr.s.position(), n, size)
		return errors.Join(tr.s.Append(p, end.DB), tr.s.Flush())
	}
}

// doWriteTail stands in for the store's goroutine.
func doWriteTail(tr *trial) error {
	tr.s.tailMu.Lock()
	defer tr.s.tailMu.Unlock()
	return tr.s.writeTail()
}

// TestWriteBehindAgainstModel lets the disk lag, fail and crash at any point.
func TestWriteBehindAgainstModel(t *testing.T) {
	fixSeed(t)
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			tr := newTrial(t, Options{MaxDisk: 1 << 20, shrink: 4, WriteBehind: true}).run(fullSync(1000, 300))
			m := &machine{trial: tr, want: tr.s.position()}
			appendOne := func(t *rapid.T) {
				size := draw(t, "size", 0, 6000)
				m.advance(1, size)
				if !m.s.tail.HasRoom(20000) {
					m.run(doWriteTail)
				}
				m.run(push(1, size))
			}
			t.Repeat(map[string]func(*rapid.T){
				"append": appendOne, "append again": appendOne, "open": m.OpenReader, "read": m.ReadOn,
				"fork": m.Fork, "rewind": m.Rewind, "replace": m.Replace,
				"write": func(*rapid.T) {
					m.run(doWriteTail).expect(m.s.Written() == m.want.Offset, "%d is written", m.s.Written())
				},
				"checkpoint": func(*rapid.T) { m.run(doCheckpoint) },
				"parts": func(t *rapid.T) {
					size, finish := draw(t, "size", 0, 5000), rapid.Bool().Draw(t, "finish")
					if finish {
						m.advance(1, size)
					}
					if !m.s.tail.HasRoom(20000) {
						m.run(doWriteTail)
					}
					m.run(feedParts(3, size, finish, rapid.SampledFrom([]step{nextBlock, doWriteTail}).Draw(t, "between")), doPrepare)
				},
				"fail": func(t *rapid.T) {
					// Only a unit that lies partly in the files is given up.
					kept := m.s.tail.From() == m.s.Current.End.Offset
					fault{err: syscall.EIO, ops: []faultfs.Op{faultfs.Write, faultfs.Create}}.strike(m.disk, draw(t, "call", 0, 1))
					_ = doWriteTail(m.trial)
					m.disk.SetHook(nil)
					kept = kept && m.s.tail.From() == m.s.Current.End.Offset
					m.must(m.m.served(m.s))
					if m.run(doPrepare); !kept {
						m.closeReaders()
						m.want.Offset = m.settled.End
					}
				},
				"restart": func(t *rapid.T) { m.Restart(t) },
				"": func(t *rapid.T) {
					m.settle()
					m.expect(m.s.position() == m.want, "the store is at %v, want %v", m.s.position(), m.want)
					m.must(m.m.served(m.s))
					// An id that is not saved yet may be lost, but never stands for other bytes.
					after := m.on(m.disk.Crash(faultfs.Kill, 0))
					after.must(after.open())
					after.must(after.m.served(after.s))
					after.expect(after.settled.End >= m.s.Written(), "%d of %d written bytes are left", after.settled.End, m.s.Written())
				},
			})
			m.closeReaders()
			m.close()
		})
	})
}

// sharedLog is a log that may be read while the store's goroutines write it.
type sharedLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *sharedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *sharedLog) has(words string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), words)
}

// liveTrial has the store's own goroutines, on the real clock: a synctest
// bubble's stands still while anything waits for a mutex.
func liveTrial(t *testing.T, opts Options) (*trial, *sharedLog) {
	t.Helper()
	tr, log := &trial{t: t, opts: opts, disk: faultfs.New(), m: newModel()}, new(sharedLog)
	opts.fs, opts.Log = tr.disk, zerolog.New(log)
	var err error
	tr.s, err = Open("store", opts)
	tr.must(err)
	tr.must(fullSync(1000, 300)(tr))
	return tr, log
}

func (tr *trial) await(what string, done func() bool) {
	tr.t.Helper()
	for start := time.Now(); !done(); time.Sleep(time.Millisecond) {
		tr.expect(time.Since(start) < time.Minute, "waited in vain until %s", what)
	}
}

// hang has every call to the disk wait until thaw.
func (tr *trial) hang() (thaw func()) {
	thawed := make(chan struct{})
	tr.disk.SetHook(func(faultfs.Call) error { <-thawed; return nil })
	return sync.OnceFunc(func() { close(thawed) })
}

func TestHungDiskStaysOffTheLivePath(t *testing.T) {
	t.Parallel()
	tr, log := liveTrial(t, Options{MaxDisk: 4 << 20, shrink: 4, haste: 2, WriteBehind: true})
	tr.must(push(1, 10)(tr), tr.s.Sync(), push(1, 10)(tr), tr.s.Sync())
	stored := tr.s.position()
	thaw := tr.hang()
	defer thaw()

	// A link streams, is cut inside a unit, comes back, and follows a new master.
	live := func() {
		r, err := tr.s.Resume(replstream.Position{ID: tr.s.position().ID, Offset: stored.Offset})
		tr.must(err, tr.m.follow(r).drain())
		tr.expect(r.Idle() && r.Offset() == tr.s.State().End, "a Reader stopped at %d", r.Offset())
		r.Close()
	}
	for _, step := range []step{feedParts(3, 900, false), doPrepare, push(2, 50), push(1, 9000), failover(0), push(3, 10), feedParts(3, 900, true)} {
		tr.must(step(tr))
		live()
	}
	tr.must(tr.s.SetNote("key", ""))
	tr.expect(tr.s.Written() == stored.Offset && tr.s.Note("key") == "", "%d is written", tr.s.Written())
	tr.expect(tr.s.Arrival(1000).IsZero() && !tr.s.Arrival(stored.Offset).IsZero(), "only the tail's arrivals are known")
	tr.await("the hang is told", func() bool { return tr.s.State().Trouble != nil && log.has("the disk is failing") })

	// Past the tail, the upstream is held back.
	over, cancel := context.WithCancel(t.Context())
	cancel()
	for tr.s.AwaitRoom(over, 2000) == nil {
		tr.must(push(1, 1000)(tr))
	}
	held := int(tr.s.State().End - stored.Offset)
	tr.expect(held <= tr.s.tail.Limit && held > tr.s.tail.Limit/2, "the tail holds %d bytes", held)
	for _, err := range []error{tr.s.Drain(over), tr.s.SyncContext(over)} {
		tr.expect(errors.Is(err, context.Canceled), "a wait gave %v", err)
	}
	live()

	thaw()
	tr.must(tr.s.AwaitRoom(t.Context(), 2000), push(1, 1000)(tr), tr.s.Drain(t.Context()))
	tr.expect(tr.s.Written() == tr.s.State().End, "%d is written", tr.s.Written())
	tr.await("the end of the hang is told", func() bool { return tr.s.State().Trouble == nil && log.has("the disk works again") })
	tr.must(tr.s.Sync())
	tr.settle()
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "after the hang")
	tr.must(tr.s.Close())
}

func TestCloseGivesUpOnAHungDisk(t *testing.T) {
	t.Parallel()
	tr, _ := liveTrial(t, Options{haste: 6, WriteBehind: true})
	thaw := tr.hang()
	tr.must(push(1, 10)(tr))
	err := tr.s.Close()
	tr.expect(err != nil && strings.Contains(err.Error(), "has not answered"), "Close gave %v", err)
	thaw()
	tr.await("the store has closed after all", func() bool { return errors.Is(tr.s.State().Failure, ErrClosed) })
	tr.expect(tr.s.Written() == tr.s.State().End, "the tail was not written")
}

func TestFailedWriteBehindKeepsTheReplicas(t *testing.T) {
	t.Parallel()
	tr, _ := liveTrial(t, Options{WriteBehind: true})
	tr.failOn(faultfs.Write, files.SegmentSuffix, syscall.EIO)
	tr.must(push(3, 100)(tr))
	end := tr.s.position()
	ahead, err := tr.s.Resume(end)
	tr.must(err)
	for _, err := range []error{tr.s.Drain(t.Context()), tr.s.AwaitRoom(t.Context(), 1), push(1, 10)(tr), tr.s.Prepare()} {
		tr.expect(errors.Is(err, syscall.EIO), "a call gave %v", err)
	}
	tr.expect(tr.s.Written() == 1000, "%d is written", tr.s.Written())
	tr.disk.SetHook(nil)
	tr.must(tr.s.Prepare())
	tr.expect(tr.s.Written() == end.Offset, "%d is written, want %d", tr.s.Written(), end.Offset)
	tr.must(push(1, 10)(tr), tr.m.follow(ahead).drain(), tr.m.served(tr.s), tr.s.Close())
}

func TestFsyncAlwaysIgnoresWriteBehind(t *testing.T) {
	tr := newTrial(t, Options{Fsync: FsyncAlways, WriteBehind: true}).run(begun...)
	tr.expect(tr.settled.Synced == tr.settled.End, "%+v", tr.settled)
}

func TestWriteBehindWithReadersAndEvictions(t *testing.T) {
	t.Parallel()
	tr, _ := liveTrial(t, Options{MaxDisk: 256 << 10, shrink: 5, WriteBehind: true})
	follow := func() error {
		r, err := tr.s.Resume(tr.s.position())
		if err != nil {
			return nil // the writer was quicker
		}
		defer r.Close()
		f, buf := tr.m.follow(r), make([]byte, 700)
		for i := 0; i < 200 && (err == nil || errors.Is(err, io.EOF)); i++ {
			err = f.read(buf)
		}
		if expectedStop(err) {
			return nil
		}
		return err
	}
	round := slices.Concat(times(10, push(2, 30), push(1, 3000), feedParts(3, 3000, true)), []step{feedParts(3, 9000, false), doPrepare, failover(0)})
	tr.must(alongside(func() error {
		for _, step := range times(6, round...) {
			if err := step(tr); err != nil {
				return err
			}
		}
		return nil
	}, follow, follow, tr.s.Sync))
	tr.must(tr.s.Close())
	tr.settle()
	tr.expect(tr.settled.Start > 1000, "nothing was evicted")
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "after Close")
}

func TestAppendBehindDoesNotAllocate(t *testing.T) {
	tr := realTrial(t, t.TempDir(), Options{WriteBehind: true}).run(fullSync(0, 10))
	defer tr.close()
	p := make([]byte, 1000)
	allocs := testing.AllocsPerRun(1, func() {
		for range 50 {
			for range 10 {
				tr.must(tr.s.AwaitRoom(t.Context(), len(p)))
				appendAndFlush(tr.s, p)
			}
			tr.must(doWriteTail(tr))
		}
	})
	// The clock decides how many batches there are, and so whether their list must grow.
	tr.expect(allocs <= 4, "500 appends allocated %v times", allocs)
}

func TestDroppedUnitIsNeverServed(t *testing.T) {
	tr := newTrial(t, Options{WriteBehind: true}).run(fullSync(1000, 300), push(1, 10))
	tr.run(feedParts(3, 90, false, doWriteTail), doPrepare, failover(0), push(2, 10)).must(tr.m.served(tr.s))
	tr.run(doWriteTail).must(tr.m.served(tr.s))
}

func TestQuietTailTakesLittleMemory(t *testing.T) {
	t.Parallel()
	tr, _ := liveTrial(t, Options{haste: 6, WriteBehind: true})
	tr.must(push(1, 100<<10)(tr), tr.s.Drain(t.Context()))
	tr.await("the large chunk is given up", func() bool {
		tr.must(push(1, 10)(tr))
		time.Sleep(50 * time.Millisecond)
		tr.s.mu.Lock()
		defer tr.s.mu.Unlock()
		return tr.s.tail.Filling != nil && cap(*tr.s.tail.Filling) == tail.FirstChunkSize
	})
	tr.must(tr.m.served(tr.s), tr.s.Close())
}

package backlog

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/retention"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

func TestStaggeredReadersShareTheirChecks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 8 << 20
		tr := newTrial(t, Options{}).run(fullSync(0, size))
		var reads int
		tr.disk.SetHook(func(call faultfs.Call) error {
			if call.Op == faultfs.Read && strings.HasSuffix(call.Name, files.SnapshotSuffix) {
				reads++
			}
			return nil
		})
		// One joins each second, and each takes 1 MiB a second, as sendfile would.
		var readers []*Reader
		for second := 0; second < 28; second++ {
			if second < 20 {
				r, err := tr.s.Full(false)
				tr.must(err)
				readers = append(readers, r)
			}
			for _, r := range readers[max(0, second-7):] {
				for left := 1 << 20; left > 0; {
					span, err := r.Next(left)
					tr.must(err)
					r.Advance(span.Len)
					left -= span.Len
				}
			}
			time.Sleep(time.Second)
		}
		tr.expect(reads >= size/files.BlockSize && reads < size/files.BlockSize*5/4, "each byte was checked %.1f times", float64(reads)*files.BlockSize/size)
	})
}

func TestReadersOnASlowDiskTakeFewThreads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := newTrial(t, Options{}).run(fullSync(0, 1000))
		var readers []*Reader
		for range 300 {
			r, err := tr.s.Full(false)
			tr.must(err)
			_, err = r.Next(1)
			tr.must(err)
			readers = append(readers, r)
		}
		var calls atomic.Int64
		slow := make(chan struct{})
		tr.disk.SetHook(func(faultfs.Call) error { calls.Add(1); <-slow; return nil })
		var all sync.WaitGroup
		for _, r := range readers {
			all.Go(func() {
				if n, err := io.Copy(io.Discard, r); n != 1000 || err != nil {
					t.Errorf("%d bytes, %v", n, err)
				}
			})
		}
		synctest.Wait()
		atOnce := calls.Load()
		close(slow)
		all.Wait()
		tr.expect(atOnce == readThreads, "%d calls were in the disk at once", atOnce)
	})
}

func TestSnapshotIsWrittenBackAsItArrives(t *testing.T) {
	tr := newTrial(t, Options{shrink: 5})
	in, err := tr.s.Receive(replstream.Position{}, 0)
	tr.must(err)
	defer in.Close()
	tr.must(tr.disk.SyncDir())
	_, err = in.Write(make([]byte, 4<<20))
	tr.must(err)
	onDisk := len(tr.disk.Crash(faultfs.LoseAll, 0).Files()[tr.files(files.SnapshotSuffix)[0]])
	tr.expect(onDisk >= 4<<20-writeBackStep>>5, "%d bytes are on the disk", onDisk)
}

// stateLog fails unless the store's state can be had while a line is written.
type stateLog struct{ tr *trial }

func (l stateLog) Write(p []byte) (int, error) {
	l.tr.expect(l.tr.s.mu.TryLock(), "this was logged under the lock: %s", p)
	l.tr.s.mu.Unlock()
	return l.tr.log.Write(p)
}

func TestNothingIsLoggedUnderTheLock(t *testing.T) {
	tr := newTrial(t, smallStore).run(threeSegments...)
	tr.s.opts.Log = tr.s.opts.Log.Output(stateLog{tr})
	tr.must(tr.disk.Remove(tr.files(files.SegmentSuffix)[1]))
	tr.run(doScrub, doPrepare, fullSync(0, 10), feed(2, 10), rewind(1)).run(times(20, feed(1, 2100))...)
	tr.failOn(faultfs.Write, "", io.ErrShortWrite)
	tr.expect(feed(1, 10)(tr) != nil, "the write did not fail")
	for _, words := range []string{"damaged file", "a rewind has", "outgrown", "cannot be written"} {
		tr.logged(words)
	}
}

// terabyte returns the state, without files, of a store of 1 TB with 5,400 snapshots and 5,000 Readers.
func terabyte(b *testing.B) *Store {
	s := newTrial(b, Options{RestoreWindow: time.Hour}).run(fullSync(0, 10)).s
	g := s.Current
	g.Snapshots = nil
	for i := range Offset(16384) {
		g.Segments = append(g.Segments, &files.Blob{Serial: 1, From: i * maxSegment, To: (i + 1) * maxSegment, Boundary: &files.Mark{}})
		if i%3 == 0 && len(g.Snapshots) < 5400 {
			g.Snapshots = append(g.Snapshots, &files.Blob{Snapshot: &Snapshot{Offset: i * maxSegment, Taken: time.Now()}})
		}
	}
	g.End.Offset = 16384 * maxSegment
	for range 5000 {
		if _, err := s.Full(true); err != nil {
			b.Fatal(err)
		}
	}
	return s
}

// BenchmarkLockHeld times all that a job does under the one lock that an append needs.
func BenchmarkLockHeld(b *testing.B) {
	b.Run("manifest", func(b *testing.B) {
		for s := terabyte(b); b.Loop(); {
			manifest.NewDraft(&s.contents, s.Current.End)
		}
	})
	b.Run("eviction", func(b *testing.B) {
		s := terabyte(b)
		for full := *s.Current; b.Loop(); *s.Current = full {
			s.mu.Lock()
			s.takeOut(s.holdings().ForWrite(retention.Shortage{}))
			s.mu.Unlock()
		}
	})
	b.Run("room for a refresh", func(b *testing.B) {
		for s := terabyte(b); b.Loop(); {
			s.holdings().Reclaimable(retention.MayTakeExpendable)
		}
	})
}

func BenchmarkAppendBehind(b *testing.B) {
	for _, size := range []int{64, 4 << 10, 128 << 10} {
		b.Run(fmt.Sprint(size), func(b *testing.B) { benchmarkAppend(b, Options{MaxDisk: 1 << 30, WriteBehind: true}, size) })
	}
}

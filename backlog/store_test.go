package backlog

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// realTrial is a trial on a real folder.
func realTrial(t testing.TB, dir string, opts Options) *trial {
	t.Helper()
	opts.manual = true
	s, err := Open(dir, opts)
	tr := &trial{t: t, s: s, m: newModel(), disk: faultfs.New()}
	tr.must(err)
	tr.settle()
	return tr
}

func folderFiles(t testing.TB, dir string) map[string][]byte {
	t.Helper()
	sizes, err := vfs.Dir(dir).List()
	files := map[string][]byte{}
	for name := range sizes {
		var readErr error
		files[name], readErr = os.ReadFile(filepath.Join(dir, name))
		err = errors.Join(err, readErr)
	}
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func TestSecondOpenIsRefused(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "folder")
	tr := realTrial(t, dir, Options{}).run(begun...)
	before := folderFiles(t, dir)
	_, err := Open(dir, Options{})
	tr.expect(errors.Is(err, vfs.ErrLocked) && maps.EqualFunc(before, folderFiles(t, dir), bytes.Equal), "a second Open gave %v", err)
	tr.close()
	next := realTrial(t, dir, Options{})
	tr.must(tr.kept(next.s, faultfs.Kill))
	next.close()
}

func sealed(format int, store []byte) []byte {
	return fmt.Appendf(nil, `{"format":%d,"crc32c":%d,"store":%s}`, format, manifest.Envelope{Format: format, Store: store}.Sum(), store)
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	newer := sealed(Format+1, []byte(`["anything"]`))
	for name, files := range map[string]map[string][]byte{
		"both copies":      {manifest.Names[0]: newer, manifest.Names[1]: newer},
		"half an upgrade":  {manifest.Names[1]: newer},
		"another checksum": {manifest.Names[0]: []byte(`{"format":2}`), manifest.Names[1]: []byte(`{"format":2}`)},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			tr := realTrial(t, dir, Options{}).run(begun...)
			tr.close()
			tr.must(os.Remove(filepath.Join(dir, lockName)))
			for name, text := range files {
				tr.must(os.WriteFile(filepath.Join(dir, name), text, 0o600))
			}
			before := folderFiles(t, dir)
			_, err := Open(dir, Options{})
			tr.expect(errors.Is(err, ErrNewerFormat), "Open gave %v", err)
			tr.expect(maps.EqualFunc(before, folderFiles(t, dir), bytes.Equal), "the folder has changed")
		})
	}
}

func TestForeignFilesSurvive(t *testing.T) {
	own := files.BaseName(1000, 2)
	foreign := []string{"dump.rdb", "notes.seg", "psyncd.yaml", "psyncd-1-2.seg", own + ".seg.bak", "old-" + own + ".seg", files.BaseName(0, 0) + ".idx"}
	tr := &trial{t: t, opts: smallStore, disk: faultfs.New(), m: newModel()}
	for _, name := range foreign {
		tr.disk.Put(name, []byte(name))
	}
	tr.must(tr.open())
	tr.run(nearlyFull...).run(rewind(1), fullSync(0, 300)).run(times(20, feed(1, 2100))...).close()
	tr.must(tr.open())
	for _, name := range foreign {
		tr.expect(string(tr.disk.Files()[name]) == name, "%s was touched", name)
	}
}

func TestClosedStoreLeavesTheFolderAlone(t *testing.T) {
	tr := newTrial(t, smallStore).run(begun...)
	r, err := tr.s.Full(true)
	tr.must(err)
	tr.close()
	before := tr.disk.Files()
	_, fullErr := tr.s.Full(true)
	_, resumeErr := tr.s.Resume(tr.s.position())
	_, receiveErr := tr.s.Receive(tr.s.position(), 1)
	for i, err := range []error{r.Err(), fullErr, resumeErr, receiveErr, feed(1, 10)(tr), tr.s.SetNote("late", "note")} {
		tr.expect(errors.Is(err, ErrClosed), "call %d gave %v", i, err)
	}
	tr.expect(maps.EqualFunc(before, tr.disk.Files(), bytes.Equal), "the folder has changed")
}

func TestNotesAreDurable(t *testing.T) {
	tr := newTrial(t, smallStore)
	tr.must(tr.s.SetNote("a", "1"), tr.s.SetNote("b", "2"), tr.s.SetNote("a", ""))
	after := tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "at rest").s
	tr.expect(after.Note("a") == "" && after.Note("b") == "2", "the notes are %v", after.Notes)
}

func TestArrival(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := newTrial(t, smallStore).run(fullSync(0, 10))
		want := map[Offset]time.Time{}
		for range 6 {
			time.Sleep(time.Second)
			want[tr.settled.End] = time.Now()
			tr.run(feed(1, 800))
		}
		want[tr.settled.End] = time.Time{}
		for offset, at := range want {
			tr.expect(tr.s.Arrival(offset).Equal(at), "the byte after %d came at %v, want %v", offset, tr.s.Arrival(offset), at)
		}
	})
}

func TestFsyncPolicies(t *testing.T) {
	for policy, want := range map[Fsync]string{FsyncAlways: "true true", FsyncEverySec: "false true", FsyncNo: "false false"} {
		synctest.Test(t, func(t *testing.T) {
			tr := &trial{t: t, disk: faultfs.New(), m: newModel()}
			var err error
			tr.s, err = Open("store", Options{fs: tr.disk, Fsync: policy})
			tr.must(err)
			defer tr.close()
			durable := func() bool {
				tr.settle()
				return tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "at rest").settled.End == tr.settled.End
			}
			tr.settle()
			tr.run(begun...)
			time.Sleep(1500 * time.Millisecond) // for the manifest that follows a new segment
			tr.run(feed(1, 10))
			atOnce := durable()
			time.Sleep(time.Second)
			got := fmt.Sprint(atOnce, durable())
			tr.expect(got == want, "policy %d: durable at once and after a second: %s, want %s", policy, got, want)
		})
	}
}

func TestFullSegmentIsSyncedDespiteAnotherManifest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := &trial{t: t, disk: faultfs.New(), m: newModel()}
		var err error
		tr.s, err = Open("store", Options{fs: tr.disk, Fsync: FsyncNo, MaxDisk: 1 << 20})
		tr.must(err)
		defer tr.close()
		tr.settle()
		tr.run(fullSync(0, 10), feed(1, 64<<10), feed(1, 10), failover(0))
		time.Sleep(1500 * time.Millisecond)
		synctest.Wait()
		st := tr.s.State()
		tr.expect(st.Synced == st.End && tr.disk.Handles() == 2, "%d of %d is synced, %d files are open", st.Synced, st.End, tr.disk.Handles())
	})
}

func TestRewindOnlyToABoundary(t *testing.T) {
	tr := newTrial(t, smallStore).run(threeSegments...)
	end := tr.s.position()
	unit := tr.m.back(end, 1).Offset
	afterMulti := unit.Add(len(replstream.AppendRequest(nil, "MULTI")))
	for _, offset := range []Offset{999, unit - 1, unit + 1, afterMulti, end.Offset + 1} {
		_, err := tr.s.Rewind(replstream.Position{ID: replstream.NewID(), Offset: offset})
		tr.expect(errors.Is(err, ErrCannotRewind) && tr.s.position() == end, "a rewind to %d gave %v", offset, err)
	}
	tr.expect(tr.s.Fork(replstream.Position{ID: replstream.NewID(), Offset: unit}) != nil, "it forked before its end")
}

// B is promoted from A and gives a snapshot before its first SELECT. Then the
// stream goes on as A's, in the database that A had selected.
func TestGoingBackToAnAncestorKeepsTheDatabase(t *testing.T) {
	for _, db := range []int{0, 3} {
		for _, rewound := range []bool{false, true} {
			tr := newTrial(t, smallStore).run(fullSync(1000, 50))
			tr.must(tr.s.Append(replstream.AppendRequest(nil, "SELECT", fmt.Sprint(db)), db))
			a := tr.s.position()
			b := replstream.Position{ID: replstream.NewID(), Offset: a.Offset}
			tr.must(tr.s.Fork(b), tr.receive(b, 0, 50, (*Incoming).Add))
			loading, err := tr.s.Full(true)
			tr.must(err)
			if rewound {
				tr.must(tr.s.Append(replstream.AppendRequest(nil, "SELECT", "0"), 0))
				_, err = tr.s.Rewind(a)
			} else {
				err = tr.s.Fork(a)
			}
			tr.must(err)
			st, right := tr.s.State(), db == 0
			tr.expect(st.Holds(a) && st.Holds(b) == right && (st.Snapshot.Offset == a.Offset) == right && (loading.Err() == nil) == right,
				"db %d, rewound %v: %+v with a snapshot at %d", db, rewound, st.History, st.Snapshot.Offset)
		}
	}
}

func appendAndFlush(s *Store, p []byte) {
	if err := s.Append(p, 0); err != nil {
		panic(err)
	}
	if err := s.Flush(); err != nil {
		panic(err)
	}
}

func TestAppendDoesNotAllocate(t *testing.T) {
	tr := realTrial(t, t.TempDir(), Options{}).run(begun...)
	defer tr.close()
	p := make([]byte, 1000)
	// One run, since AllocsPerRun rounds down. It spans several blocks.
	allocs := testing.AllocsPerRun(1, func() {
		for range 500 {
			appendAndFlush(tr.s, p)
		}
	})
	tr.expect(allocs == 0, "500 appends allocated %v times", allocs)
}

func TestAppendMakesTwoCalls(t *testing.T) {
	tr := newTrial(t, smallStore).run(begun...)
	var calls []faultfs.Op
	tr.disk.SetHook(func(call faultfs.Call) error { calls = append(calls, call.Op); return nil })
	tr.run(feed(1, 10))
	tr.expect(fmt.Sprint(calls) == "[write write]", "Append and Flush called %v", calls)
}

func BenchmarkAppend(b *testing.B) {
	for _, size := range []int{64, 4 << 10, 128 << 10} {
		b.Run(fmt.Sprint(size), func(b *testing.B) { benchmarkAppend(b, Options{MaxDisk: 1 << 30}, size) })
	}
}

func benchmarkAppend(b *testing.B, opts Options, size int) {
	s, err := Open(b.TempDir(), opts)
	tr := &trial{t: b, s: s, m: newModel(), disk: faultfs.New()}
	tr.must(err)
	defer tr.close()
	tr.must(fullSync(0, 100)(tr))
	p := make([]byte, size)
	b.SetBytes(int64(size))
	b.ReportAllocs()
	for b.Loop() {
		appendAndFlush(s, p)
	}
}

package backlog

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

type harm struct {
	name string
	do   func(disk *faultfs.FS, file string) error
}

func rewrite(name string, change func([]byte) []byte) harm {
	return harm{name, func(disk *faultfs.FS, file string) error {
		disk.Put(file, change(disk.Files()[file]))
		return nil
	}}
}

var harms = []harm{
	rewrite("first byte flipped", func(p []byte) []byte { p[0] ^= 1; return p }),
	rewrite("middle byte flipped", func(p []byte) []byte { p[len(p)/2] ^= 0x10; return p }),
	rewrite("late byte flipped", func(p []byte) []byte { p[len(p)-2] ^= 0x80; return p }),
	rewrite("halved", func(p []byte) []byte { return p[:len(p)/2] }),
	rewrite("emptied", func([]byte) []byte { return nil }),
	{"deleted", (*faultfs.FS).Remove},
}

// aged has four segments of several blocks, an earlier id, and snapshots at the
// start and in the third segment. Its budget is far off.
func aged(t *testing.T) *trial {
	tr := newTrial(t, Options{MaxDisk: 80 << 10, shrink: 5}).run(fullSync(1000, 300))
	tr.run(times(8, feed(2, 600), nextBlock)...).run(feed(1, 10), failover(0), refresh(0, 300))
	return tr.run(times(7, feed(2, 600), nextBlock)...)
}

// heals checks that the store is true, and takes the stream and a snapshot again.
func (tr *trial) heals() {
	tr.t.Helper()
	tr.run(doPrepare).must(tr.m.served(tr.s))
	tr.run(feed(2, 10), refresh(0, 100), feed(1, 10), doSync).must(tr.m.served(tr.s))
	tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "after healing")
	tr.accounted()
	tr.close()
}

func TestDamage(t *testing.T) {
	var files []string
	synctest.Test(t, func(t *testing.T) { files = aged(t).files("") })
	if len(files) != 14 {
		t.Fatalf("want 4 segments and 2 snapshots with their indexes, and 2 manifests: %v", files)
	}
	for i, file := range files {
		for j, h := range harms {
			if !sampled(i + j) {
				continue
			}
			for _, when := range []string{"stopped", "running"} {
				for _, finder := range []string{"reader", "scrub"} {
					t.Run(strings.Join([]string{file, h.name, when, finder}, "/"), func(t *testing.T) {
						synctest.Test(t, func(t *testing.T) { testDamage(aged(t), file, h, when == "stopped", finder == "scrub") })
					})
				}
			}
		}
	}
}

func testDamage(tr *trial, file string, h harm, stopped, scrubFirst bool) {
	tr.run(doCheckpoint)
	before, blobs := tr.settled, tr.s.Current.Blobs()
	if stopped {
		tr.close()
	}
	tr.must(h.do(tr.disk, file))
	harmed := tr.disk.Files()[file]
	time.Sleep(time.Millisecond)
	if stopped {
		tr.must(tr.open())
	}
	if !scrubFirst {
		err := tr.m.served(tr.s)
		var damage *Damage
		tr.expect(err == nil || (errors.As(err, &damage) && damage.File == file), "a Reader got %v", err)
	}
	tr.run(doScrub, doScrub)
	st := tr.settled
	tr.expect(st.DamagedFiles == 1 && strings.Contains(tr.log.String(), `"file":"store/`+file+`"`), "%d files were reported", st.DamagedFiles)
	tr.expect(st.ID == before.ID && st.End == before.End, "the position went from %+v to %+v", before.History, st.History)

	// Only a segment costs stream, and none that follows it.
	start, hasSnapshot := before.Start, true
	if i := slices.IndexFunc(blobs, func(b *files.Blob) bool { return strings.HasPrefix(file, b.Base()+".") }); i >= 0 {
		b := blobs[i]
		if b.Snapshot == nil {
			start, hasSnapshot = b.To, b.To <= before.Snapshot.Offset
			tr.expect(b.From == before.Start || st.Previous == 1, "the stream before the damage was not kept")
		}
		found := tr.disk.Files()
		tr.expect(bytes.Equal(found[file+files.DamagedSuffix], harmed) || (!b.Gone && bytes.Equal(found[file], harmed)), "the file was not kept")
	} else {
		found := tr.disk.Files()
		tr.expect(bytes.Equal(found[manifest.Names[0]], found[manifest.Names[1]]), "the manifest was not rewritten")
	}
	tr.expect(st.Start <= start && (st.Snapshot != nil || !hasSnapshot), "good data is gone: %+v", st)
	tr.heals()
}

// Past the manifest, damage cannot be told from a power loss.
func TestDamagedTailIsCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := aged(t)
		committed, tail := tr.settled.Snapshot.Offset, tr.s.Current.Segments[3]
		for _, file := range []string{tail.DataName(), tail.IndexName()} {
			for _, h := range harms {
				after := tr.on(tr.disk.Crash(faultfs.Kill, 0))
				after.must(h.do(after.disk, file), after.open())
				st := after.settled
				after.expect(committed < tail.From && st.End >= tail.From && st.End < tail.To && st.Start == 1000 && st.Snapshot != nil,
					"%s %s: %+v", file, h.name, st)
				named := strings.Contains(after.log.String(), tail.Base())
				after.expect(named || (file == tail.DataName() && h.name == "deleted"), "%s %s was not named", file, h.name)
				after.heals()
			}
		}
	})
}

func TestDamageBehindAReaderSparesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := aged(t)
		behind, err := tr.s.Resume(replstream.Position{ID: tr.settled.ID, Offset: 1000})
		tr.must(err)
		ahead, err := tr.s.Full(true)
		tr.must(err, harms[1].do(tr.disk, tr.files(files.SegmentSuffix)[1]))
		tr.run(doScrub)
		tr.expect(errors.As(behind.Err(), new(*Damage)), "the Reader before the hole has %v", behind.Err())
		tr.must(tr.m.follow(ahead).drain())
	})
}

func TestAnOpenReaderChecksAgainAfterAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := aged(t)
		r, err := tr.s.Resume(replstream.Position{ID: tr.settled.ID, Offset: 1000})
		tr.must(err)
		f := tr.m.follow(r)
		tr.must(f.read(make([]byte, 10)), harms[1].do(tr.disk, tr.files(files.SegmentSuffix)[0]))
		time.Sleep(files.TrustFor + time.Millisecond)
		err = f.drain()
		tr.expect(errors.As(err, new(*Damage)), "the Reader got %v", err)
	})
}

func TestSwappedFilesAreDamage(t *testing.T) {
	tr := newTrial(t, smallStore).run(fullSync(0, 300), refresh(0, 300))
	snapshots, files := tr.s.Current.Snapshots, tr.disk.Files()
	tr.disk.Put(snapshots[1].DataName(), files[snapshots[0].DataName()])
	tr.disk.Put(snapshots[1].IndexName(), files[snapshots[0].IndexName()])
	err := tr.m.served(tr.s)
	tr.expect(errors.As(err, new(*Damage)), "a Reader got %v", err)
}

func TestScrubRunsByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := aged(t)
		tr.close()
		tr.must(harms[1].do(tr.disk, tr.files(files.SnapshotSuffix)[0]))
		s, err := Open("store", Options{fs: tr.disk})
		tr.must(err)
		time.Sleep(minScrubRest)
		st := s.State()
		tr.must(s.Close())
		tr.expect(st.DamagedFiles == 1 && st.ScrubbedBytes >= int64(st.End-st.Start), "%+v", st.Counters)
	})
}

func TestBothManifestsLost(t *testing.T) {
	for _, h := range harms {
		t.Run(h.name, func(t *testing.T) {
			tr := newTrial(t, smallStore).run(threeSegments...)
			tr.must(h.do(tr.disk, manifest.Names[0]), h.do(tr.disk, manifest.Names[1]))
			tr.on(tr.disk.Crash(faultfs.Kill, 0)).refused(manifest.Names[1])

			// A running store knows what they said.
			tr.run(doScrub).expect(tr.settled.DamagedFiles == 2, "%+v", tr.settled.Counters)
			tr.survives(tr.disk.Crash(faultfs.LoseAll, 0), faultfs.LoseAll, "after the scrub")
		})
	}
}

// refused checks that Open fails with these words, and changes nothing.
func (tr *trial) refused(words string) {
	tr.t.Helper()
	before := tr.disk.Files()
	err := tr.open()
	tr.expect(strings.Contains(fmt.Sprint(err), words), "Open gave %v, want %q", err, words)
	tr.expect(maps.EqualFunc(before, tr.disk.Files(), bytes.Equal), "the folder has changed")
}

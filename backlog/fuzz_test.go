package backlog

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

// fuzzBase is a store with all that a manifest can hold. Its first segment is
// in the manifest, its second partly, and its third not at all.
func fuzzBase(f *testing.F) (tr *trial, segments []*files.Blob) {
	tr = newTrial(f, Options{MaxDisk: 32 << 10, shrink: 5}).run(fullSync(7, 20), feed(1, 10), fullSync(1000, 50))
	tr.run(feed(1, 10), doSync, feed(1, 10), failover(0), feedParts(2, 1900, true), feed(1, 10), refresh(1, 50))
	tr.must(tr.s.SetNote("key", "value"))
	tr.run(feed(1, 10), doSync, feed(1, 1900), feed(1, 10), doSync, feedParts(2, 10, true))
	return tr, tr.s.Current.Segments
}

// with returns a trial on a copy of the folder in which some files have these bytes.
func (tr *trial) with(t *testing.T, data []byte, names ...string) *trial {
	next := tr.on(tr.disk.Crash(faultfs.Kill, 0))
	next.t = t
	for _, name := range names {
		next.disk.Put(name, data)
	}
	return next
}

// staysTrue is for files whose checksums are not forged.
func (tr *trial) staysTrue() {
	tr.must(tr.open())
	err := tr.m.served(tr.s)
	tr.expect(err == nil || errors.As(err, new(*Damage)), "a Reader got %v", err)
	tr.run(doScrub, doScrub, doPrepare)
	for last := int64(-1); tr.settled.DamagedFiles != last; tr.run(doScrub) {
		last = tr.settled.DamagedFiles // a pass finds one bad block in a file
	}
	tr.heals()
}

// staysUp is for forged files, about which the model knows nothing: the store
// must neither panic nor hang, and must open again after a full sync.
func (tr *trial) staysUp() {
	if tr.open() != nil {
		return
	}
	if r, err := tr.s.Full(true); err == nil {
		_, _ = io.Copy(io.Discard, r)
		r.Close()
	}
	st := tr.s.State()
	tr.s.Arrival(st.Start)
	_, _ = tr.s.Rewind(replstream.Position{ID: replstream.NewID(), Offset: st.Start + (st.End-st.Start)/2})
	tr.must(doScrub(tr), tr.s.Prepare())
	tr.settle()
	tr.run(fullSync(0, 10), feed(1, 10)).close()
	tr.must(tr.open())
	tr.must(tr.m.served(tr.s))
}

func FuzzSegment(f *testing.F) {
	tr, segments := fuzzBase(f)
	for i, b := range segments {
		f.Add(uint8(i), tr.disk.Files()[b.DataName()])
	}
	f.Fuzz(func(t *testing.T, which uint8, data []byte) {
		tr.with(t, data, segments[int(which)%len(segments)].DataName()).staysTrue()
	})
}

func FuzzIndex(f *testing.F) {
	tr, _ := fuzzBase(f)
	blobs := tr.s.Current.Blobs()
	for i, b := range blobs {
		f.Add(uint8(i), false, tr.disk.Files()[b.IndexName()])
		f.Add(uint8(i), true, tr.disk.Files()[b.IndexName()])
	}
	f.Fuzz(func(t *testing.T, which uint8, forge bool, data []byte) {
		b := blobs[int(which)%len(blobs)]
		if !forge {
			tr.with(t, data, b.IndexName()).staysTrue()
			return
		}
		data = slices.Clone(data)
		for rest := data; len(rest) >= files.RecordSize; rest = rest[files.RecordSize:] {
			binary.LittleEndian.PutUint32(rest[files.RecordSize-4:], files.RecordCRC((*[files.RecordSize]byte)(rest), b.Serial))
		}
		tr.with(t, data, b.IndexName()).staysUp()
	})
}

func FuzzManifest(f *testing.F) {
	tr, _ := fuzzBase(f)
	text := tr.disk.Files()[manifest.Name]
	var e manifest.Envelope
	tr.must(json.Unmarshal(text, &e))
	f.Add(false, text)
	f.Add(true, []byte(e.Store))
	f.Fuzz(func(t *testing.T, forge bool, data []byte) {
		if forge {
			tr.with(t, sealed(Format, data), manifest.Names[:]...).staysUp()
		} else if _, _, err := manifest.Decode(manifest.Name, data); errors.As(err, new(*Damage)) {
			tr.with(t, data, manifest.Name).staysTrue()
		}
	})
}

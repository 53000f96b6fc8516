package fanout

import (
	"bytes"
	"fmt"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

type fixture struct {
	Hub
	tb      testing.TB
	store   *backlog.Store
	id      replstream.ID
	end     replstream.Offset
	sockets []func([]byte) int
	// tap is the latest replica's.
	tap *Tap
}

func must(tb testing.TB, err error) {
	if err != nil {
		tb.Helper()
		tb.Fatal(err)
	}
}

func newFixture(tb testing.TB) *fixture {
	store, err := backlog.Open(tb.TempDir(), backlog.Options{MaxDisk: 64 << 20})
	must(tb, err)
	tb.Cleanup(func() { must(tb, store.Close()) })
	f := &fixture{tb: tb, store: store, id: replstream.NewID()}
	f.Write = func(socket int, p []byte) int { return f.sockets[socket](p) }
	in, err := store.Receive(replstream.Position{ID: f.id}, 0)
	must(tb, err)
	defer in.Close()
	_, err = in.Write([]byte("snapshot"))
	must(tb, err)
	must(tb, in.Replace(backlog.Snapshot{}))
	return f
}

// park parks a new replica; woken is closed when it no longer is.
func (f *fixture) park(try func([]byte) int) (r *backlog.Reader, woken chan struct{}) {
	r, err := f.store.Resume(replstream.Position{ID: f.id, Offset: f.end})
	must(f.tb, err)
	f.tb.Cleanup(r.Close)
	woken = make(chan struct{})
	f.sockets, f.tap = append(f.sockets, try), &Tap{Wake: func() { close(woken) }}
	f.tb.Cleanup(f.tap.Close)
	if !f.Park(f.tap, r, len(f.sockets)-1) {
		f.tb.Fatal("a replica that has everything was not parked")
	}
	return r, woken
}

func (f *fixture) relay(p []byte) int64 {
	must(f.tb, f.store.Append(p, 0))
	f.end = f.end.Add(len(p))
	written := f.Publish(p, f.end)
	must(f.tb, f.store.Flush())
	return written
}

func takeAll(p []byte) int { return len(p) }

func TestAFullSocketWakesOnlyItsOwnReplica(t *testing.T) {
	f := newFixture(t)
	var got bytes.Buffer
	slow, slowWoken := f.park(func([]byte) int { return 2 })
	_, _ = f.park(func(p []byte) int { n, _ := got.Write(p); return n })

	if written := f.relay([]byte("first")) + f.relay([]byte("second")); written != 13 || got.String() != "firstsecond" || len(f.parked) != 1 {
		t.Fatalf("wrote %d bytes, %q; %d still parked", written, got.String(), len(f.parked))
	}
	<-slowWoken
	rest := make([]byte, 64)
	if n, err := slow.Read(rest); err != nil || string(rest[:n]) != "rstsecond" {
		t.Fatalf("the slow replica goes on with %q, %v", rest[:n], err)
	}
}

func TestAClosedTapGivesUpItsSocketForGood(t *testing.T) {
	f := newFixture(t)
	r, woken := f.park(takeAll)
	f.tap.Close()
	<-woken
	if f.Park(f.tap, r, 0) {
		t.Error("it was parked again")
	}
	if written := f.relay([]byte("for another connection")); written != 0 {
		t.Errorf("wrote %d bytes", written)
	}
}

func TestLargeBatchesForManyComeFromTheStore(t *testing.T) {
	f, large := newFixture(t), make([]byte, directLimit+1)
	for range largeDirect {
		f.park(takeAll)
	}
	if written := f.relay(large); written != int64(largeDirect*len(large)) {
		t.Fatalf("wrote %d bytes to a few replicas", written)
	}
	r, woken := f.park(takeAll)
	written := f.relay(large)
	if <-woken; written != 0 || int(r.Offset()) != len(large) {
		t.Fatalf("wrote %d bytes directly", written)
	}
}

func TestNoByteOfANewIDReachesAParkedReplica(t *testing.T) {
	f := newFixture(t)
	_, woken := f.park(takeAll)
	must(t, f.store.Fork(replstream.Position{ID: replstream.NewID(), Offset: f.end}))
	written := f.relay([]byte("under the new id"))
	if <-woken; written != 0 {
		t.Fatalf("wrote %d bytes", written)
	}
}

func BenchmarkPublish(b *testing.B) {
	for _, replicas := range []int{1, 16, 128} {
		b.Run(strconv.Itoa(replicas), func(b *testing.B) {
			f, p := newFixture(b), make([]byte, 107)
			for range replicas {
				f.park(takeAll)
			}
			b.ReportAllocs()
			for b.Loop() {
				if written := f.relay(p); written != int64(replicas*len(p)) {
					b.Fatalf("wrote %d bytes", written)
				}
			}
		})
	}
}

func TestALargeFleetDoesNotHoldUpTheOrigin(t *testing.T) {
	f := newFixture(t)
	release := make(chan struct{})
	got := make([]bytes.Buffer, 3*inlineLimit)
	for i := range got {
		f.park(func(p []byte) int {
			<-release
			n, _ := got[i].Write(p)
			return n
		})
	}
	var want string
	for i := range 100 {
		want += strconv.Itoa(i)
		f.relay([]byte(strconv.Itoa(i))) // it would hang if it wrote to a socket itself
	}
	close(release)
	f.Flush()
	for i := range got {
		if got[i].String() != want {
			t.Fatalf("replica %d got %q", i, got[i].String())
		}
	}
}

func TestWritesGatherForTheWindowOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		f.Window = 5 * time.Millisecond
		var writes []string
		began := time.Now()
		f.park(func(p []byte) int {
			writes = append(writes, fmt.Sprint(string(p), "@", time.Since(began).Milliseconds()))
			return len(p)
		})
		for _, step := range []struct {
			after int
			p     string
		}{{0, "lone"}, {1, "a"}, {1, "b"}, {4, "c"}, {1, "getack"}, {20, "quiet"}} {
			time.Sleep(time.Duration(step.after) * time.Millisecond)
			if f.relay([]byte(step.p)); step.p == "getack" {
				f.Hurry()
			}
			synctest.Wait()
		}
		if got, want := fmt.Sprint(writes), "[lone@0 ab@5 cgetack@7 quiet@27]"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}

func TestNothingThatHasGatheredIsSentAcrossABarrier(t *testing.T) {
	f := newFixture(t)
	f.Window = time.Hour
	r, woken := f.park(takeAll)
	f.relay([]byte("at once"))
	f.relay([]byte("gathers"))
	must(t, f.store.Append([]byte("barrier"), 0))
	f.end += 7
	f.Publish(nil, f.end)
	f.relay([]byte("after"))
	f.Flush()
	if <-woken; r.Offset() > 14 {
		t.Errorf("it was sent up to %d", r.Offset())
	}
}

package fanout

import (
	"bytes"
	"runtime"
	"strconv"
	"sync"
	"testing"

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

// park returns once a new replica is parked; woken is closed when it no longer is.
func (f *fixture) park(try func([]byte) int) (r *backlog.Reader, woken chan struct{}) {
	r, err := f.store.Resume(replstream.Position{ID: f.id, Offset: f.end})
	must(f.tb, err)
	tap, socket, done := NewTap(r), len(f.sockets), make(chan struct{})
	f.sockets = append(f.sockets, try)
	woken = make(chan struct{})
	var parked sync.WaitGroup
	parked.Go(func() {
		defer close(woken)
		f.Park(tap, socket, done)
	})
	f.tb.Cleanup(func() {
		close(done)
		parked.Wait()
		r.Close()
	})
	for in := false; !in; runtime.Gosched() {
		f.mu.Lock()
		in = tap.index >= 0
		f.mu.Unlock()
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

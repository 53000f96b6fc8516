package wire

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// stallingConn has stall play the wait for a full socket, once.
type stallingConn struct {
	syscall.RawConn
	stall func()
}

func (c *stallingConn) Write(send func(uintptr) bool) error {
	return c.RawConn.Write(func(fd uintptr) bool {
		done := send(fd)
		if stall := c.stall; !done && stall != nil {
			c.stall = nil
			stall()
		}
		return done
	})
}

// openStore returns a store whose stream begins at offset 0.
func openStore(t *testing.T, dir string, opts backlog.Options) (*backlog.Store, replstream.ID) {
	t.Helper()
	id := replstream.NewID()
	store, err := backlog.Open(dir, opts)
	must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	in, err := store.Receive(replstream.Position{ID: id}, 0)
	must(t, err)
	defer in.Close()
	_, err = in.Write(rdbstream.Empty())
	must(t, errors.Join(err, in.Replace(backlog.Snapshot{})))
	return store, id
}

// connect returns both ends of a connection that holds little.
func connect(t *testing.T) (conn, peer net.Conn) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer func() { _ = ln.Close() }()
	conn, err = net.Dial("tcp", ln.Addr().String())
	must(t, err)
	must(t, conn.(*net.TCPConn).SetWriteBuffer(64<<10))
	peer, err = ln.Accept()
	must(t, err)
	t.Cleanup(func() { _, _ = conn.Close(), peer.Close() })
	return conn, peer
}

// Each append is sent at once, so some come from the tail and some from the files.
func TestSendFollowsAStoreThatWritesBehind(t *testing.T) {
	store, id := openStore(t, t.TempDir(), backlog.Options{WriteBehind: true})
	reader, err := store.Resume(replstream.Position{ID: id})
	must(t, err)
	defer reader.Close()
	conn, peer := connect(t)
	received := make(chan []byte, 1)
	go func() {
		all, _ := io.ReadAll(peer)
		received <- all
	}()
	var want []byte
	s := NewSender(conn)
	for i := range 200 {
		p := bytes.Repeat([]byte{byte(i)}, []int{10, 1000, 100 << 10}[i%3])
		want = append(want, p...)
		must(t, store.Append(p, 0))
		for !reader.Idle() {
			_, err := s.Send(reader, 1<<20)
			must(t, err)
		}
	}
	must(t, conn.Close())
	if got := <-received; !bytes.Equal(got, want) {
		t.Errorf("%d bytes arrived, which are not the %d that were appended", len(got), len(want))
	}
}

// There are more of them than may be in the disk at once, and each gets as far as its socket allows.
func TestStalledReplicasLeaveTheDiskToOthers(t *testing.T) {
	store, id := openStore(t, t.TempDir(), backlog.Options{})
	must(t, errors.Join(store.Append(make([]byte, 4<<20), 0), store.Flush()))
	var senders sync.WaitGroup
	t.Cleanup(senders.Wait)
	for range 40 {
		reader, err := store.Resume(replstream.Position{ID: id})
		must(t, err)
		conn, _ := connect(t)
		s, stalled := NewSender(conn), make(chan struct{})
		s.raw = &stallingConn{s.raw, func() { close(stalled) }}
		senders.Go(func() {
			defer reader.Close()
			for n := 1; n > 0; {
				n, _ = s.Send(reader, 1<<20) // until the connection is closed
			}
		})
		select {
		case <-stalled:
		case <-time.After(time.Minute):
			t.Fatalf("a replica is stuck at offset %d", reader.Offset())
		}
	}
}

func TestSendChecksAgainAfterAStall(t *testing.T) {
	dir := t.TempDir()
	store, id := openStore(t, dir, backlog.Options{})
	// Late in a long stream, the scrub has not come by yet.
	const skipped, size = 48 << 20, 56 << 20
	for range size >> 20 {
		must(t, errors.Join(store.Append(make([]byte, 1<<20), 0), store.Flush()))
	}
	reader, err := store.Resume(replstream.Position{ID: id, Offset: skipped})
	must(t, err)
	defer reader.Close()

	conn, peer := connect(t)
	received := make(chan []byte, 1)
	s := NewSender(conn)
	s.raw = &stallingConn{s.raw, func() {
		segments, _ := filepath.Glob(filepath.Join(dir, "*.seg"))
		f, err := os.OpenFile(segments[0], os.O_WRONLY, 0)
		must(t, err)
		_, err = f.WriteAt([]byte{1}, int64(reader.Offset()))
		must(t, errors.Join(err, f.Close()))
		time.Sleep(2100 * time.Millisecond) // a check vouches for 2 s
		go func() {
			all, _ := io.ReadAll(peer)
			received <- all
		}()
	}}
	for n := 1; n > 0 && err == nil; {
		n, err = s.Send(reader, 1<<20)
	}
	must(t, conn.Close())
	if !errors.As(err, new(*backlog.Damage)) {
		t.Fatalf("sending ended with %v", err)
	}
	if at := bytes.IndexByte(<-received, 1); at >= 0 {
		t.Errorf("the damaged byte arrived, at %d", at)
	}
}

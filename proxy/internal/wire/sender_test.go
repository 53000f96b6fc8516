package wire

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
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

func TestSendChecksAgainAfterAStall(t *testing.T) {
	dir, id := t.TempDir(), replstream.NewID()
	store, err := backlog.Open(dir, backlog.Options{})
	must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	in, err := store.Receive(replstream.Position{ID: id}, 0)
	must(t, err)
	_, err = in.Write(rdbstream.Empty())
	must(t, errors.Join(err, in.Replace(backlog.Snapshot{})))
	in.Close()
	// Late in a long stream, the scrub has not come by yet.
	const skipped, size = 48 << 20, 56 << 20
	for range size >> 20 {
		must(t, errors.Join(store.Append(make([]byte, 1<<20), 0), store.Flush()))
	}
	reader, err := store.Resume(replstream.Position{ID: id, Offset: skipped})
	must(t, err)
	defer reader.Close()

	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer func() { _ = ln.Close() }()
	conn, err := net.Dial("tcp", ln.Addr().String())
	must(t, err)
	must(t, conn.(*net.TCPConn).SetWriteBuffer(64<<10))
	peer, err := ln.Accept()
	must(t, err)
	defer func() { _ = peer.Close() }()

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

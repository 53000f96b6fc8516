package localsnap

import (
	"bufio"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

var handshakeLimits = replstream.Limits{Args: 32, Bytes: 4096}

// maxStrangers bounds the connections that have not shown the password.
const maxStrangers = 16

// feeder is the private server's master. A replica dials only TCP, so it
// listens on loopback, and serves the first peer that knows its password. It
// keeps the port to the end, so that nobody else can become that master.
type feeder struct {
	feed     Feed
	listener net.Listener
	password string
	timeout  time.Duration

	taken atomic.Bool
	sent  atomic.Int64
	// harmless counts the Cluster commands sent, each of which the server refuses.
	harmless atomic.Int64
	failed   chan error // the first reason why the feed cannot arrive

	cancel  context.CancelFunc
	running sync.WaitGroup
}

func startFeeder(feed Feed, timeout time.Duration) (*feeder, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("listening for the private server: %w", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	f := &feeder{
		feed: feed, listener: listener, password: rand.Text(), timeout: timeout,
		failed: make(chan error, 1), cancel: cancel,
	}
	f.running.Go(func() { f.accept(ctx) })
	return f, nil
}

func (f *feeder) close() {
	f.cancel()
	_ = f.listener.Close()
	f.running.Wait()
}

func (f *feeder) fail(err error) {
	select {
	case f.failed <- err:
	default:
	}
}

func (f *feeder) accept(ctx context.Context) {
	slots := make(chan struct{}, maxStrangers)
	for {
		slots <- struct{}{}
		conn, err := f.listener.Accept()
		if err != nil {
			f.fail(fmt.Errorf("waiting for the private server: %w", err))
			return
		}
		f.running.Go(func() {
			defer func() { _ = conn.Close(); <-slots }()
			defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
			f.serve(conn)
		})
	}
}

func (f *feeder) serve(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(f.timeout))
	r := bufio.NewReader(conn)
	if !f.handshake(r, conn) || f.taken.Swap(true) {
		return
	}
	_ = conn.SetDeadline(time.Time{}) // awaitReplay watches the progress
	f.running.Go(func() {
		if err := f.send(conn); err != nil {
			f.fail(err)
		}
	})
	_, _ = io.Copy(io.Discard, r) // newlines and ACKs
	f.fail(errors.New("the private server closed its replication link"))
}

// handshake reports whether the peer gave the password and then asked to sync.
func (f *feeder) handshake(r *bufio.Reader, w io.Writer) bool {
	for trusted := false; ; {
		args, err := replstream.ReadRequest(r, handshakeLimits)
		if err != nil || len(args) == 0 {
			return false
		}
		reply := "+OK\r\n"
		switch name := strings.ToUpper(args[0]); {
		case name == "PING":
			reply = "+PONG\r\n"
		case name == "AUTH" && subtle.ConstantTimeCompare([]byte(args[len(args)-1]), []byte(f.password)) == 1:
			trusted = true
		case !trusted:
			return false
		case name == "PSYNC":
			return true
		}
		if _, err := io.WriteString(w, reply); err != nil {
			return false
		}
	}
}

func (f *feeder) send(conn net.Conn) error {
	w := countingWriter{conn, &f.sent}
	if _, err := io.WriteString(w, replstream.FullResyncLine(f.feed.From)+rdbstream.LengthLine(f.feed.SnapshotSize)); err != nil {
		return fmt.Errorf("feeding the private server: %w", err)
	}
	if n, err := io.CopyN(w, f.feed.Snapshot, f.feed.SnapshotSize); err != nil {
		return fmt.Errorf("feeding the private server the snapshot, at byte %d of %d: %w", n, f.feed.SnapshotSize, err)
	}
	size := int64(f.feed.To - f.feed.From.Offset)
	if n, err := io.CopyN(&clusterFilter{w, f, replstream.NewScanner(f.feed.DB)}, f.feed.Stream, size); err != nil {
		return fmt.Errorf("feeding the private server the stream, at byte %d of %d: %w", n, size, err)
	}
	return nil
}

// clusterFilter counts the harmless Cluster commands, and lets no other pass.
type clusterFilter struct {
	w       io.Writer
	feeder  *feeder
	scanner *replstream.Scanner
}

func (c *clusterFilter) Write(p []byte) (int, error) {
	if _, err := c.scanner.Scan(p); err != nil {
		return 0, err
	}
	news := c.scanner.TakeCluster()
	if news.Barriers > 0 {
		return 0, fmt.Errorf("the command at offset %d changes the data on Cluster nodes only, so only one of them can give a later snapshot",
			c.feeder.feed.From.Offset+replstream.Offset(news.From))
	}
	c.feeder.harmless.Add(int64(news.Harmless))
	return c.w.Write(p)
}

type countingWriter struct {
	w     io.Writer
	count *atomic.Int64
}

func (c countingWriter) Write(p []byte) (int, error) {
	n, err := c.w.Write(p)
	c.count.Add(int64(n))
	return n, err
}

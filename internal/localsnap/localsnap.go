// Package localsnap makes a newer snapshot from an older one and the stream
// after it, by replaying both into a private stock server.
package localsnap

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

// Feed is what the private server replays.
type Feed struct {
	// From is the history's id and the snapshot's offset.
	From replstream.Position
	// To is a unit boundary.
	To           replstream.Offset
	SnapshotSize int64
	// DB is the database that the stream goes on in.
	DB int
	// Version is the RDB header that the result must have, such as REDIS0010.
	Version string
	// OrNewer allows Valkey's own format too, if the data does not fit Version.
	OrNewer bool
	// Stream gives the To-From.Offset bytes that follow Snapshot.
	Snapshot, Stream io.Reader
}

const pollInterval = 25 * time.Millisecond

// Compact replays feed and calls take with the server's snapshot at feed.To,
// r standing before the line that starts the transfer. When it returns, the
// server is gone and feed is no longer read.
func Compact(ctx context.Context, opts Options, feed Feed, take func(r *bufio.Reader) error) error {
	opts = opts.withDefaults()
	if err := opts.Check(); err != nil {
		return err
	}
	if feed.To < feed.From.Offset {
		return fmt.Errorf("cannot replay from offset %d back to %d", feed.From.Offset, feed.To)
	}
	proc, err := startProcess(opts)
	if err != nil {
		return fmt.Errorf("starting the private server: %w", err)
	}
	defer proc.stop()
	// Killing the server ends every call that waits for it.
	defer context.AfterFunc(ctx, proc.kill)()
	opts.Log.Debug().Int("pid", proc.server.Process.Pid).Str("dir", proc.dir).Msg("private server started")

	err = compact(ctx, proc, opts.Timeout, feed, take)
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	default:
		return proc.explain(err)
	}
}

func compact(ctx context.Context, proc *process, timeout time.Duration, feed Feed, take func(*bufio.Reader) error) error {
	ctl, err := connect(ctx, proc, timeout)
	if err != nil {
		return err
	}
	defer ctl.close()
	if err := ctl.checkVersion(ctx, feed.Version); err != nil {
		return err
	}
	if err := ctl.checkDatabase(ctx, feed.DB); err != nil {
		return err
	}
	master, err := startFeeder(feed, timeout)
	if err != nil {
		return err
	}
	// The link stays up to the end: a replica without one gives no snapshot.
	defer master.close()
	if err := ctl.follow(ctx, master); err != nil {
		return err
	}
	if err := awaitReplay(ctx, ctl, master, timeout); err != nil {
		return err
	}
	err = fetch(ctx, ctl, feed, timeout, take)
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		// Valkey gives up a snapshot in the older format at a hash field with a TTL.
		if feed.OrNewer && ctl.ownFormat && !strings.HasPrefix(feed.Version, valkeyMagic) {
			feed.Version = valkeyMagic
			return fetch(ctx, ctl, feed, timeout, take)
		}
	}
	return err
}

// awaitReplay returns once the server has applied the whole feed without an error.
func awaitReplay(ctx context.Context, ctl *control, master *feeder, timeout time.Duration) error {
	type progress struct {
		sent            int64
		loaded, applied string
	}
	var last progress
	moved := time.Now()
	to := strconv.FormatInt(int64(master.feed.To), 10)
	for {
		info, err := ctl.info(ctx)
		if err != nil {
			return err
		}
		// After INFO, so that it covers everything up to the offset that INFO shows.
		if err := ctl.replayFailure(info, master.harmless.Load()); err != nil {
			return err
		}
		now := progress{master.sent.Load(), info["loading_loaded_bytes"], info["slave_repl_offset"]}
		switch {
		case info["master_link_status"] == "up" && now.applied == to:
			return nil
		case now != last:
			last, moved = now, time.Now()
		case time.Since(moved) > timeout:
			return fmt.Errorf("the private server made no progress for %s, at offset %s of %s", timeout, now.applied, to)
		}
		select {
		case err := <-master.failed:
			return err
		case <-time.After(pollInterval):
		}
	}
}

// fetch asks as a replica would: only such a snapshot says which database is
// selected, and it needs no disk.
func fetch(ctx context.Context, ctl *control, feed Feed, timeout time.Duration, take func(*bufio.Reader) error) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", ctl.proc.socket())
	if err != nil {
		return fmt.Errorf("connecting to the private server: %w", err)
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	r := bufio.NewReaderSize(patientReader{conn, timeout}, 256<<10)
	var valkey string
	if strings.HasPrefix(feed.Version, valkeyMagic) {
		valkey = ctl.valkey
	}
	if err := askSnapshot(r, conn, valkey, replstream.Position{ID: feed.From.ID, Offset: feed.To}); err != nil {
		return fmt.Errorf("asking the private server for its snapshot: %w", err)
	}
	return take(r)
}

// askSnapshot announces the version valkey, if set: Valkey writes its own
// format only for a replica that does.
func askSnapshot(r *bufio.Reader, w io.Writer, valkey string, want replstream.Position) error {
	m, err := replstream.Greet(r, w, replstream.Greeting{})
	if err != nil {
		return err
	}
	if valkey != "" {
		if err := m.AnnounceVersion(valkey); err != nil {
			return err
		}
	}
	if err := m.AskSnapshotOnly(nil); err != nil {
		return err
	}
	answer, err := m.Sync(replstream.Position{})
	if err != nil {
		return err
	}
	if !answer.Full || answer.Position != want {
		return fmt.Errorf("it stands at %s:%d, not at %s:%d", answer.ID, answer.Offset, want.ID, want.Offset)
	}
	return nil
}

// patientReader bounds the silence in each read, not their sum.
type patientReader struct {
	conn    net.Conn
	timeout time.Duration
}

func (p patientReader) Read(b []byte) (int, error) {
	if err := p.conn.SetReadDeadline(time.Now().Add(p.timeout)); err != nil {
		return 0, err
	}
	return p.conn.Read(b)
}

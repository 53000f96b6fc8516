package localsnap

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

// recording is what a replica received.
type recording struct {
	from             replstream.Position
	version          string
	snapshot, stream []byte
}

func (r recording) feed() Feed {
	return Feed{
		From: r.from, To: r.from.Offset.Add(len(r.stream)), SnapshotSize: int64(len(r.snapshot)), Version: r.version,
		Snapshot: bytes.NewReader(r.snapshot), Stream: bytes.NewReader(r.stream),
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// record takes origin's snapshot and then the stream that write causes.
func record(t *testing.T, origin *rig.Redis, write func()) recording {
	t.Helper()
	origin.Do("CONFIG", "SET", "repl-diskless-sync", "no") // so that the stream needs no ACK
	conn, err := net.Dial("tcp", origin.Addr)
	must(t, err)
	defer func() { _ = conn.Close() }()
	must(t, conn.SetDeadline(time.Now().Add(rig.Patience)))
	r := bufio.NewReader(conn)
	master, err := replstream.Greet(r, conn, replstream.Greeting{})
	must(t, err)
	answer, err := master.Sync(replstream.Position{})
	must(t, err)
	snapshot, header, err := receive(r)
	must(t, err)
	// Valkey sends its older format without a disk all the same.
	rig.Until(t, "the stream to start", func() bool {
		return master.Ack(answer.Offset, false) == nil && strings.Contains(origin.Info()["slave0"], "state=online")
	})
	must(t, master.Ack(answer.Offset, false))
	write()
	stream := make([]byte, origin.Offset()-int64(answer.Offset))
	_, err = io.ReadFull(r, stream)
	must(t, err)
	return recording{answer.Position, header.Version, snapshot, stream}
}

func receive(r *bufio.Reader) ([]byte, rdbstream.Header, error) {
	transfer, err := rdbstream.Open(r)
	if err != nil {
		return nil, rdbstream.Header{}, err
	}
	var rdb bytes.Buffer
	_, err = transfer.WriteTo(&rdb)
	return rdb.Bytes(), transfer.Header(), err
}

func options(t *testing.T, args ...string) Options {
	return Options{Server: rig.ServerBinary(t), Args: args, Timeout: rig.Patience}
}

func run(ctx context.Context, opts Options, feed Feed) (rdb []byte, header rdbstream.Header, err error) {
	err = Compact(ctx, opts, feed, func(r *bufio.Reader) (err error) {
		rdb, header, err = receive(r)
		return err
	})
	return rdb, header, err
}

// wantData loads rdb into a replica, which keeps expired keys, and compares it with origin.
func wantData(t *testing.T, rdb []byte, origin *rig.Redis) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "dump.rdb")
	must(t, os.WriteFile(path, rdb, 0o600))
	rig.SameData(t, origin, rig.StartRedisWith(t, rig.RedisOptions{
		Binary: rig.ServerBinary(t), Dump: path, Master: rig.Addr(t), Config: []string{"databases 32"},
	}))
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got error %v, want one with %q", err, part)
		}
	}
}

// inDB runs commands on one connection, with db selected.
func inDB(t *testing.T, origin *rig.Redis, db int, commands ...[]any) {
	t.Helper()
	opts := origin.ClientOptions()
	opts.DB, opts.PoolSize = db, 1
	client := rig.Client(t, opts)
	for _, args := range commands {
		must(t, client.Do(t.Context(), args...).Err())
	}
}

func TestResultIsTheOriginAtTo(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	origin.Do("DEBUG", "POPULATE", 20000)
	origin.Do("DEBUG", "SET-ACTIVE-EXPIRE", 0)
	origin.Do("SET", "expired before", "v", "PX", 1)
	rec := record(t, origin, func() {
		origin.Do("SET", "big", strings.Repeat("x", 3<<20))
		origin.Do("EVAL", "redis.call('select', 2) return redis.call('incr', 'n')", 0)
		origin.Do("SET", "expired after", "v", "PX", 1)
		inDB(t, origin, 5, []any{"MULTI"}, []any{"RPUSH", "l", 1, 2}, []any{"HSET", "h", "f", "v"}, []any{"EXEC"})
	})
	rdb, header, err := run(t.Context(), options(t), rec.feed())
	must(t, err)
	if header.DB != 5 || header.Version != rec.version {
		t.Errorf("header %+v, want database 5 and %s", header, rec.version)
	}
	wantData(t, rdb, origin)

	// With no stream at all, the selected database comes from the snapshot.
	again := recording{replstream.Position{ID: rec.from.ID, Offset: rec.feed().To}, rec.version, rdb, nil}
	rdb, header, err = run(t.Context(), options(t), again.feed())
	must(t, err)
	if header.DB != 5 {
		t.Errorf("database %d after an empty stream, want 5", header.DB)
	}
	wantData(t, rdb, origin)
}

func TestFailedCommandRejectsTheResult(t *testing.T) {
	t.Parallel()
	rename := []string{"--rename-command", "SET", "PUT"}
	databases := []string{"--databases", "32"}
	for name, c := range map[string]struct {
		db       int
		commands [][]any
		want     string
		cure     []string
	}{
		"unknown command":     {0, [][]any{{"PUT", "k", "private"}}, "unknown command", rename},
		"unknown in MULTI":    {0, [][]any{{"MULTI"}, {"INCR", "n"}, {"PUT", "k", "private"}, {"EXEC"}}, "unknown command", rename},
		"unknown in a script": {0, [][]any{{"EVAL", "return redis.call('put', 'k', 'private')", 0}}, "nknown", rename},
		"too few databases":   {20, [][]any{{"INCR", "n"}}, "out of range", databases},
		"database in MULTI":   {0, [][]any{{"MULTI"}, {"INCR", "n"}, {"SELECT", 20}, {"INCR", "n"}, {"EXEC"}}, "out of range", databases},
		"database in a script": {
			0, [][]any{{"EVAL", "redis.call('incr', 'n') redis.call('select', 20) return redis.call('incr', 'n')", 0}}, "out of range", databases,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := rig.StartRedis(t, "databases 32", "rename-command SET PUT")
			rec := record(t, origin, func() { inDB(t, origin, c.db, c.commands...) })
			_, _, err := run(t.Context(), options(t), rec.feed())
			wantError(t, err, errReplay.Error(), c.want, "--local-arg")
			if strings.Contains(err.Error(), "'private'") || strings.Contains(err.Error(), "`private`") {
				t.Errorf("the error quotes a value: %v", err)
			}
			rdb, _, err := run(t.Context(), options(t, c.cure...), rec.feed())
			must(t, err)
			wantData(t, rdb, origin)
		})
	}
}

func TestBadFeed(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "databases 32")
	inDB(t, origin, 20, []any{"SET", "k", "v"})
	rec := record(t, origin, func() { origin.Do("SET", "k", "v") })
	for name, c := range map[string]struct {
		spoil func(*Options, *Feed)
		want  string
	}{
		"other RDB version": {func(_ *Options, f *Feed) { f.Version = "VALKEY999" }, "and the origin VALKEY999"},
		"too few databases": {func(o *Options, _ *Feed) { o.Args = nil }, "more than 16 databases"},
		"unknown option":    {func(o *Options, _ *Feed) { o.Args = []string{"--no-such-option", "1"} }, "Bad directive"},
		"missing module":    {func(o *Options, _ *Feed) { o.Args = []string{"--loadmodule", "/no/such.so"} }, "/no/such.so"},
		"short stream":      {func(_ *Options, f *Feed) { f.To++ }, "the stream, at byte"},
		"backwards":         {func(_ *Options, f *Feed) { f.To = f.From.Offset - 1 }, "back to"},
		"unreadable":        {func(_ *Options, f *Feed) { f.Snapshot = iotest.ErrReader(errors.New("bad sector")) }, "bad sector"},
		"inside a command":  {func(o *Options, f *Feed) { f.To--; o.Timeout = 3 * time.Second }, "no progress"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opts, feed := options(t, "--databases", "32"), rec.feed()
			c.spoil(&opts, &feed)
			wantError(t, Compact(t.Context(), opts, feed, func(*bufio.Reader) error { return nil }), c.want)
		})
	}
}

func TestCheck(t *testing.T) {
	t.Parallel()
	must(t, options(t, "--loadmodule", "/m.so", "port", "--databases 32").Check())
	wantError(t, Options{Server: "no-such-server"}.Check(), "no-such-server", "--local-server")
	wantError(t, options(t, "redis.conf").Check(), "must be an option")
	wantError(t, options(t, "--hz", "20", "--PORT", "7000").Check(), "cannot set --port")
	wantError(t, options(t, "--daemonize yes").Check(), "cannot set --daemonize")
	wantError(t, options(t, "--hz 20\nport 7000").Check(), "one line")
}

func TestFeederServesOnlyOnceAndOnlyWithThePassword(t *testing.T) {
	t.Parallel()
	rec := recording{from: replstream.Position{ID: replstream.NewID()}, snapshot: rdbstream.Empty()}
	f, err := startFeeder(rec.feed(), rig.Patience)
	must(t, err)
	defer f.close()
	served := func(requests string) bool {
		conn, err := net.Dial("tcp", f.listener.Addr().String())
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = io.WriteString(conn, requests)
		must(t, err)
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			if strings.HasPrefix(lines.Text(), "+FULLRESYNC") {
				return true
			}
		}
		return false
	}
	silent, err := net.Dial("tcp", f.listener.Addr().String())
	must(t, err)
	defer func() { _ = silent.Close() }()

	const psync = "PSYNC ? -1\r\n"
	right := "PING\r\nAUTH " + f.password + "\r\n" + psync
	if served(psync) || served("AUTH wrong\r\n"+psync) {
		t.Error("served without the password")
	}
	if !served(right) {
		t.Error("not served with the password")
	}
	if served(right) {
		t.Error("served twice")
	}
}

package localsnap

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// go-redis would print failed dials to standard error, past psyncd's log.
func init() { logging.Disable() }

var (
	errReplay  = errors.New("a replayed command failed on the private server")
	errVersion = errors.New("the private server has the wrong version")
)

const (
	hint        = "--local-arg must give it the origin's modules, renamed commands and number of databases"
	valkeyMagic = "VALKEY"
	headerSize  = len("REDIS0010")
)

// oldestServer keeps the origin's offsets, and logs a replayed command that fails.
var oldestServer = []int{4, 0, 14}

// control is an ordinary client of the private server.
type control struct {
	proc   *process
	client *redis.Client
	valkey string // the server's version, if it is Valkey
	// ownFormat says that it writes the VALKEY format for those who can read it.
	ownFormat bool
}

// connect waits for the server to listen.
func connect(ctx context.Context, proc *process, timeout time.Duration) (*control, error) {
	deadline := time.After(timeout)
	for {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", proc.socket())
		if err == nil {
			_ = conn.Close()
			break
		}
		select {
		case <-proc.exited:
			return nil, errors.New("it never listened")
		case <-deadline:
			return nil, fmt.Errorf("the private server did not listen within %s: %w", timeout, err)
		case <-time.After(pollInterval):
		}
	}
	return &control{proc: proc, client: redis.NewClient(&redis.Options{
		Network:                  "unix",
		Addr:                     proc.socket(),
		Protocol:                 2,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		MaxRetries:               -1,
		DialerRetries:            1,
		ReadTimeout:              timeout,
	})}, nil
}

func (c *control) close() { _ = c.client.Close() }

func (c *control) info(ctx context.Context) (map[string]string, error) {
	sections, err := c.client.InfoMap(ctx).Result()
	if err != nil {
		return nil, fmt.Errorf("asking the private server for INFO: %w", err)
	}
	fields := map[string]string{}
	for _, section := range sections {
		maps.Copy(fields, section)
	}
	return fields, nil
}

// checkVersion learns which RDB version the server writes while it is still
// empty, to spare a replay whose result would be rejected.
func (c *control) checkVersion(ctx context.Context, want string) error {
	info, err := c.info(ctx)
	if err != nil {
		return err
	}
	c.valkey = info["valkey_version"]
	var version []int
	for part := range strings.SplitSeq(info["redis_version"], ".") {
		n, _ := strconv.Atoi(part)
		version = append(version, n)
	}
	if slices.Compare(version, oldestServer) < 0 {
		return fmt.Errorf("%w: %q is older than 4.0.14", errVersion, info["redis_version"])
	}
	if err := c.client.Save(ctx).Err(); err != nil {
		return fmt.Errorf("asking the private server to SAVE: %w", err)
	}
	rdb, err := os.ReadFile(filepath.Join(c.proc.dir, "dump.rdb"))
	if err != nil {
		return fmt.Errorf("reading the private server's RDB version: %w", err)
	}
	got := string(rdb[:min(len(rdb), headerSize)])
	// A Valkey with a format of its own writes an older one for a replica that
	// announces no version. Only the result will show which.
	negotiable := strings.HasPrefix(got, valkeyMagic) && !strings.HasPrefix(want, valkeyMagic)
	if c.ownFormat = strings.HasPrefix(got, valkeyMagic); got != want && !negotiable {
		return fmt.Errorf("%w: it writes RDB version %s and the origin %s; set --local-server to the origin's release", errVersion, got, want)
	}
	return nil
}

// checkDatabase is needed because a replica that lacks the database in which
// its snapshot's stream goes on silently takes database 0.
func (c *control) checkDatabase(ctx context.Context, db int) error {
	if err := c.client.Do(ctx, "SELECT", db).Err(); err != nil {
		return fmt.Errorf("%w: SELECT %d: %w (%s)", errReplay, db, err, hint)
	}
	return nil
}

// follow makes the server a replica of master.
func (c *control) follow(ctx context.Context, master *feeder) error {
	// Before 6.0 the option is unknown, and the snapshot passes through the folder.
	_ = c.client.ConfigSet(ctx, "repl-diskless-load", "on-empty-db").Err()
	host, port, _ := net.SplitHostPort(master.listener.Addr().String())
	for _, args := range [][]any{
		{"CONFIG", "SET", "masterauth", master.password},
		{"CONFIG", "RESETSTAT"}, // from here on, every error is the replay's
		{"SLAVEOF", host, port},
	} {
		if err := c.client.Do(ctx, args...).Err(); err != nil {
			return fmt.Errorf("setting up the private server (%s %s): %w", args[0], args[1], err)
		}
	}
	return nil
}

// replayFailure looks in two places: the log names the command, and from 6.2
// the counter also has the errors that a script swallowed. Harmless is how many
// of them may be the refusals of Cluster commands.
func (c *control) replayFailure(info map[string]string, harmless int64) error {
	if c.proc.log.scan(); c.proc.log.failure != "" {
		return fmt.Errorf("%w: %s (%s)", errReplay, c.proc.log.failure, hint)
	}
	if n, _ := strconv.ParseInt(info["total_error_replies"], 10, 64); n > harmless {
		return fmt.Errorf("%w: it counts %d error replies (%s)", errReplay, n-harmless, hint)
	}
	return nil
}

package rig

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// RedisOptions describes a server. The zero value is a master without a password.
type RedisOptions struct {
	Binary string   // default: ServerBinary, or ReplicaBinary with a Master
	Master string   // HOST:PORT to replicate
	Config []string // lines of redis.conf; a later line wins, also over the rig's defaults

	// User and Password are what the rig's own client logs in with. A
	// "requirepass" line in Config sets Password.
	User, Password string
	// TLS makes the port and the link to a master TLS, with client certificates required.
	TLS *Certs
	// Dump is an RDB file to start from.
	Dump string

	cluster, sentinel bool
}

// Redis is one server. Its port and folder stay the same over restarts.
type Redis struct {
	Process
	Addr    string
	Port    int
	Dir     string
	Version Version
	// Client speaks RESP2 and never retries.
	Client *redis.Client

	opts RedisOptions
}

var defaultConfig = []string{
	`save ""`,
	"repl-diskless-sync-delay 0",
	"enable-debug-command yes",
	"shutdown-timeout 0",
}

// StartRedis starts a master with these lines of redis.conf.
func StartRedis(t T, config ...string) *Redis {
	t.Helper()
	return StartRedisWith(t, RedisOptions{Config: config})
}

// StartReplica starts a replica of the server or psyncd at master. It does not wait for the sync.
func StartReplica(t T, master string, config ...string) *Redis {
	t.Helper()
	return StartRedisWith(t, RedisOptions{Master: master, Config: config})
}

// StartRedisWith starts a server and waits until it answers.
func StartRedisWith(t T, opts RedisOptions) *Redis {
	t.Helper()
	switch {
	case opts.Binary != "":
	case opts.Master != "":
		opts.Binary = ReplicaBinary(t)
	default:
		opts.Binary = ServerBinary(t)
	}
	opts.Config = slices.Clone(opts.Config)
	for _, line := range opts.Config {
		if password, ok := strings.CutPrefix(line, "requirepass "); ok && opts.Password == "" {
			opts.Password = password
		}
	}
	r := &Redis{Dir: t.TempDir(), Version: VersionOf(t, opts.Binary), opts: opts}
	if opts.cluster {
		r.Port = reserve(t, 0, busOffset)
	} else {
		r.Port = Port(t)
	}
	r.Addr = loopback(r.Port)
	// The log is elsewhere, so that Dir can be emptied.
	r.Process = Process{t: t, name: "redis " + r.Addr, logPath: filepath.Join(t.TempDir(), "redis.log")}
	r.Client = redis.NewClient(r.ClientOptions())
	t.Cleanup(func() {
		_ = r.Client.Close()
		r.Kill()
		r.showLog(15)
	})
	if opts.Dump != "" {
		data, err := os.ReadFile(opts.Dump)
		must(t, "reading the dump", err)
		must(t, "copying the dump", os.WriteFile(r.DumpPath(), data, 0o600))
	}
	r.Start()
	return r
}

// ClientOptions are those of Client, for making another.
func (r *Redis) ClientOptions() *redis.Options {
	opts := ClientOptions(r.Addr)
	opts.Username, opts.Password = r.opts.User, r.opts.Password
	if r.opts.TLS != nil {
		opts.TLSConfig = r.opts.TLS.Client()
	}
	return opts
}

// DumpPath is where the server saves and loads its RDB file.
func (r *Redis) DumpPath() string { return filepath.Join(r.Dir, "dump.rdb") }

// Launch runs a server that is not running, from its dump if it has one, and under
// the master that it was last given through the rig. The lines are added for good.
func (r *Redis) Launch(config ...string) {
	r.t.Helper()
	r.opts.Config = append(r.opts.Config, config...)
	path := filepath.Join(r.Dir, "redis.conf")
	args := []string{path}
	if r.opts.sentinel {
		args = append(args, "--sentinel")
	}
	// A Sentinel keeps its state in that file.
	if _, err := os.Stat(path); err != nil || !r.opts.sentinel {
		must(r.t, "writing redis.conf", os.WriteFile(path, []byte(r.configFile()), 0o600))
	}
	cmd := exec.Command(r.opts.Binary, args...)
	cmd.Dir = r.Dir
	r.spawn(cmd)
}

// Start is Launch, and waits until the server answers and, if a master, has loaded its data.
func (r *Redis) Start(config ...string) {
	r.t.Helper()
	r.Launch(config...)
	r.await(r.name+" to answer", func() error {
		// Dialling by hand keeps the pool from backing off.
		conn, err := net.Dial("tcp", r.Addr)
		if err != nil {
			return err
		}
		_ = conn.Close()
		info, err := r.TryInfo()
		if err == nil && info["loading"] == "1" && r.opts.Master == "" {
			return errors.New("it is loading")
		}
		return err
	})
}

func (r *Redis) configFile() string {
	lines := []string{"bind 127.0.0.1", "port " + strconv.Itoa(r.Port)}
	if !r.opts.sentinel {
		lines = append(lines, defaultConfig...)
	}
	if c := r.opts.TLS; c != nil {
		lines = append(lines, "port 0", "tls-port "+strconv.Itoa(r.Port), "tls-replication yes", "tls-cluster yes",
			fmt.Sprintf("tls-cert-file %q", c.Cert), fmt.Sprintf("tls-key-file %q", c.Key), fmt.Sprintf("tls-ca-cert-file %q", c.CA))
	}
	if r.opts.Master != "" {
		host, port := split(r.t, r.opts.Master)
		lines = append(lines, "slaveof "+host+" "+port)
	}
	var file strings.Builder
	for _, line := range append(lines, r.opts.Config...) {
		file.WriteString(r.Version.adapt(line) + "\n")
	}
	return file.String()
}

// RestartFromDump saves, shuts down cleanly and starts again.
func (r *Redis) RestartFromDump() {
	r.t.Helper()
	r.Shutdown()
	r.Start()
}

// Shutdown is SHUTDOWN SAVE, which leaves a dump with the replication id and offset.
func (r *Redis) Shutdown() {
	r.t.Helper()
	if err := r.Client.Do(context.Background(), "SHUTDOWN", "SAVE").Err(); errors.As(err, new(redis.Error)) {
		r.t.Fatalf("%s refuses to shut down: %v", r.name, err)
	}
	r.Wait()
}

// RestartEmpty kills the server and starts it without its data.
func (r *Redis) RestartEmpty() {
	r.t.Helper()
	r.Kill()
	for _, name := range []string{"dump.rdb", "appendonly.aof", "appendonlydir"} {
		must(r.t, "removing "+name, os.RemoveAll(filepath.Join(r.Dir, name)))
	}
	r.Start()
}

// Save writes the dump. A server refuses that until it has reaped the child of an earlier sync.
func (r *Redis) Save() {
	r.t.Helper()
	r.await("SAVE on "+r.name, func() error { return r.Client.Save(context.Background()).Err() })
}

// StartSave is Save in the background.
func (r *Redis) StartSave() {
	r.t.Helper()
	r.await("BGSAVE on "+r.name, func() error { return r.Client.BgSave(context.Background()).Err() })
}

// Do runs a command that must succeed. A nil reply is nil.
func (r *Redis) Do(args ...any) any {
	r.t.Helper()
	return do(r.t, r.Client, args)
}

// ReplicaOf points the server at another master, also for later restarts.
func (r *Redis) ReplicaOf(master string) {
	r.t.Helper()
	host, port := split(r.t, master)
	r.command("SLAVEOF", host, port)
	r.opts.Master = master
}

// Promote makes the server a master, also for later restarts.
func (r *Redis) Promote() {
	r.t.Helper()
	r.command("SLAVEOF", "NO", "ONE")
	r.opts.Master = ""
}

// command is Do for a server that may be loading a snapshot.
func (r *Redis) command(args ...any) {
	r.t.Helper()
	Eventually(r.t, fmt.Sprintf("%s to take %v", r.name, args), func() error {
		err := r.Client.Do(context.Background(), args...).Err()
		if err != nil && !redis.HasErrorPrefix(err, "LOADING") {
			return Final(err)
		}
		return err
	})
}

func split(t T, addr string) (host, port string) {
	t.Helper()
	host, port, err := net.SplitHostPort(addr)
	must(t, "reading an address", err)
	return host, port
}

package localsnap

import (
	"cmp"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"
)

// Options says how to run the private server.
type Options struct {
	// Server is a path, or a name in PATH. The default is redis-server.
	Server string
	// Args are added to its command line, as in {"--databases", "32"}.
	Args []string
	// Timeout bounds a lack of progress, not the whole run. The default is a minute.
	Timeout time.Duration
	Log     zerolog.Logger
}

// reserved are the options that would expose the server, let it escape, hide a
// failed command from us or change the data.
var reserved = []string{
	"include", "sentinel", "daemonize", "supervised", "pidfile",
	"port", "tls-port", "rdma-port", "bind", "unixsocket", "unixsocketperm", "cluster-enabled",
	"requirepass", "user", "aclfile",
	"replicaof", "slaveof", "masterauth", "masteruser", "primaryauth", "primaryuser", "tls-replication",
	"dir", "dbfilename", "save", "appendonly", "logfile", "loglevel",
	"maxmemory", "replica-read-only", "slave-read-only",
}

func (o Options) withDefaults() Options {
	o.Server = cmp.Or(o.Server, "redis-server")
	o.Timeout = cmp.Or(o.Timeout, time.Minute)
	return o
}

// Check finds what can be known to be wrong without starting the server.
func (o Options) Check() error {
	if _, err := exec.LookPath(o.withDefaults().Server); err != nil {
		return fmt.Errorf("finding the private server (see --local-server): %w", err)
	}
	if len(o.Args) > 0 && !strings.HasPrefix(o.Args[0], "--") {
		return fmt.Errorf("the first --local-arg must be an option such as --loadmodule, not %.40q", o.Args[0])
	}
	for _, arg := range o.Args {
		if strings.ContainsAny(arg, "\r\n") {
			return fmt.Errorf("a --local-arg must be one line: %.40q", arg)
		}
		option, isOption := strings.CutPrefix(strings.ToLower(arg), "--")
		if words := strings.Fields(option); isOption && len(words) > 0 && slices.Contains(reserved, words[0]) {
			return fmt.Errorf("--local-arg cannot set --%s: psyncd decides that for the private server", words[0])
		}
	}
	return nil
}

// commandLine uses only options that every supported version knows.
func (o Options) commandLine(p *process) []string {
	return append([]string{
		"--port", "0", "--unixsocket", p.socket(), "--unixsocketperm", "700",
		"--dir", p.dir, "--save", "", "--loglevel", "warning",
		"--repl-diskless-sync", "yes", "--repl-diskless-sync-delay", "0",
		// The timeouts are ours to enforce.
		"--repl-timeout", "86400", "--lua-time-limit", "0",
		// What the origin accepted must pass, whatever its limits were.
		"--client-query-buffer-limit", "1024gb", "--proto-max-bulk-len", "1024gb",
	}, o.Args...)
}

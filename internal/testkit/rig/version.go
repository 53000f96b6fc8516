package rig

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
)

// Version is a server's release.
type Version struct {
	Major, Minor, Patch int
	Valkey              bool
}

// AtLeast reports whether the server has the features of that Redis release.
// Valkey counts as Redis 7.2, where it forked.
func (v Version) AtLeast(major, minor int) bool {
	if v.Valkey {
		v.Major, v.Minor = 7, 2
	}
	return v.Major > major || v.Major == major && v.Minor >= minor
}

func (v Version) String() string {
	name := "Redis "
	if v.Valkey {
		name = "Valkey "
	}
	return name + strconv.Itoa(v.Major) + "." + strconv.Itoa(v.Minor) + "." + strconv.Itoa(v.Patch)
}

// ServerBinary is the path of $REDIS_SERVER, or else of redis-server.
func ServerBinary(t T) string {
	t.Helper()
	return findServer(t, cmp.Or(os.Getenv("REDIS_SERVER"), "redis-server"))
}

// ReplicaBinary is the path of $REDIS_REPLICA_SERVER, or else ServerBinary.
func ReplicaBinary(t T) string {
	t.Helper()
	if name := os.Getenv("REDIS_REPLICA_SERVER"); name != "" {
		return findServer(t, name)
	}
	return ServerBinary(t)
}

func findServer(t T, name string) string {
	t.Helper()
	NeedsPrograms(t)
	path, err := exec.LookPath(name)
	must(t, "finding the server (install redis-server, or set REDIS_SERVER)", err)
	path, err = filepath.Abs(path)
	must(t, "finding the server", err)
	return path
}

// Tool is the path of redis-cli or redis-benchmark ("cli", "benchmark"): the one
// beside ServerBinary if there is one.
func Tool(t T, name string) string {
	t.Helper()
	dir := filepath.Dir(ServerBinary(t))
	for _, prefix := range []string{"redis-", "valkey-"} {
		if path, err := exec.LookPath(filepath.Join(dir, prefix+name)); err == nil {
			return path
		}
	}
	path, err := exec.LookPath("redis-" + name)
	must(t, "finding redis-"+name, err)
	return path
}

var (
	versions       sync.Map // binary → Version
	versionPattern = regexp.MustCompile(`v=(\d+)\.(\d+)\.(\d+)`)
)

// VersionOf asks a server binary for its version.
func VersionOf(t T, binary string) Version {
	t.Helper()
	cached, _ := versions.Load(binary)
	if v, ok := cached.(Version); ok {
		return v
	}
	out, err := exec.Command(binary, "--version").Output()
	must(t, "running "+binary+" --version", err)
	match := versionPattern.FindStringSubmatch(string(out))
	if match == nil {
		t.Fatalf("%s --version printed no version: %q", binary, out)
	}
	v := Version{Valkey: !strings.HasPrefix(string(out), "Redis")}
	for i, field := range []*int{&v.Major, &v.Minor, &v.Patch} {
		*field, err = strconv.Atoi(match[i+1])
		must(t, "reading the version of "+binary, err)
	}
	versions.Store(binary, v)
	return v
}

// introduced holds the tuning directives that a test may set for any server,
// with the first release that knows them.
var introduced = map[string][2]int{
	"repl-backlog-size":        {2, 8},
	"repl-backlog-ttl":         {2, 8},
	"repl-diskless-sync":       {2, 8},
	"repl-diskless-sync-delay": {2, 8},
	"repl-diskless-load":       {6, 0},
	"rdb-key-save-delay":       {6, 0},
	"key-load-delay":           {6, 0},
	"enable-debug-command":     {7, 0},
	"enable-protected-configs": {7, 0},
	"shutdown-timeout":         {7, 0},
}

// adapt spells a line of redis.conf for this version. It is empty if the version has no such setting.
func (v Version) adapt(line string) string {
	directive, value, _ := strings.Cut(line, " ")
	if since, ok := introduced[directive]; ok && !v.AtLeast(since[0], since[1]) {
		return ""
	}
	if !v.AtLeast(5, 0) {
		directive = strings.ReplaceAll(directive, "replica", "slave")
	}
	return directive + " " + value
}

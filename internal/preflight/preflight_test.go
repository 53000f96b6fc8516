package preflight

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func load(t *testing.T, env ...string) *config.Config {
	t.Helper()
	environ := []string{"PSYNCD_DIR=" + t.TempDir()}
	for _, setting := range env {
		environ = append(environ, "PSYNCD_"+setting)
	}
	c, err := config.Load(config.Flags{}, environ)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// expect wants a warning for each part, in order, and no other.
func expect(t *testing.T, warnings []string, parts ...string) {
	t.Helper()
	good := len(warnings) == len(parts)
	for i := 0; good && i < len(parts); i++ {
		good = strings.Contains(warnings[i], parts[i])
	}
	if !good {
		t.Errorf("got %q, want %q", warnings, parts)
	}
}

func TestSettings(t *testing.T) {
	for env, want := range map[string][]string{
		"RESTORE_WINDOW=24h MAX_DISK=1mb":        nil,
		"RESTORE_WINDOW=24":                      {"forks the origin up to 150 times an hour"},
		"RESTORE_WINDOW=30m SNAPSHOT_FROM=local": nil,
		"RESTORE_WINDOW=24 SNAPSHOT_FROM=local":  {"takes a snapshot up to 150 times"},
		"MAX_REPLAY=256 SYNC_BANDWIDTH=100":      {"--max-replay is 256 B", "takes 2982 hours"},
		"MAX_DISK=50":                            {"error: --max-disk is 50 B"},
	} {
		warnings, err := Settings(load(t, strings.Fields(env)...))
		if err != nil {
			warnings = append(warnings, "error: "+err.Error())
		}
		expect(t, warnings, want...)
	}
}

func TestJudge(t *testing.T) {
	const mb = 1 << 20
	for _, tt := range []struct {
		origin    Origin
		env, want string
	}{
		{Origin{Backlog: 64 * mb, WriteRate: mb, Dataset: 10 * mb}, "", ""},
		{Origin{Backlog: 10 * mb}, "", ""},
		{Origin{Backlog: 10 * mb, Valkey: true}, "", "10.0 MiB, the default"},
		{Origin{Backlog: 64 * mb, WriteRate: 8 * mb}, "", "covers 8.0 seconds"},
		{Origin{Backlog: 64 * mb, WriteRate: 8 * mb}, "", "repl-backlog-size 2432mb"},
		{Origin{Psyncd: true, PingPeriod: time.Second}, "REPL_TIMEOUT=5", ""},
		{Origin{Psyncd: true, PingPeriod: time.Minute}, "", "set it to 3m0s"},
		{Origin{Psyncd: true}, "REPL_TIMEOUT=10", "every 10s (unless"},
		{Origin{Psyncd: true, Dataset: 10 * mb}, "MAX_DISK=20mb", ""},
		{Origin{Psyncd: true, Dataset: 10 * mb}, "MAX_DISK=19mb", "raise it to 24.0 MiB"},
		{Origin{Psyncd: true, Dataset: 1 << 55}, "", "the volume of --dir"},
		{Origin{Psyncd: true, Dataset: mb, WriteRate: 1024}, "MAX_DISK=50mb RESTORE_WINDOW=24h", "two of --restore-window"},
	} {
		if warnings := tt.origin.Judge(load(t, strings.Fields(tt.env)...)); tt.want == "" {
			expect(t, warnings)
		} else {
			expect(t, warnings, tt.want)
		}
	}
}

func TestAskMakesDoWithWhatTheUserMayRun(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "repl-backlog-size 3mb", "repl-ping-replica-period 7")
	for user, want := range map[string]Origin{
		"ping":   {},
		"info":   {Backlog: 3 << 20},
		"config": {Backlog: 3 << 20, PingPeriod: 7 * time.Second},
	} {
		origin.Do("ACL", "SETUSER", user, "on", ">secret", "+ping", "+replconf", "+psync", "+"+user)
		got, err := Ask(t.Context(), origin.Addr, config.Access{Username: user, Password: "secret"})
		if err != nil || got.Backlog != want.Backlog || got.PingPeriod != want.PingPeriod || (got.Dataset > 0) != (user == "info") {
			t.Errorf("with +%s: %+v, %v", user, got, err)
		}
	}
	if syncs := origin.Syncs(); syncs != (rig.Syncs{}) {
		t.Errorf("the origin served %+v", syncs)
	}
}

func TestAskMeasuresWritesBeforeAndAfterTheFirstReplica(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	rig.StartLoad(t, origin, rig.Counters)
	writes := func() bool {
		got, err := Ask(t.Context(), origin.Addr, config.Access{})
		return err == nil && got.WriteRate > 0
	}
	rig.Until(t, "a write rate without a backlog", writes)
	rig.StartReplica(t, origin.Addr).WaitLinkUp()
	rig.Until(t, "a write rate with a backlog", writes)
}

func TestReach(t *testing.T) {
	t.Parallel()
	origin, dead := rig.StartRedis(t), rig.Addr(t)
	replica := rig.StartReplica(t, origin.Addr)
	replica.WaitLinkUp()
	c := load(t, "SNAPSHOT_FROM="+strings.Join([]string{"local", replica.Addr, dead, origin.Addr, "origin"}, ","))
	expect(t, Reach(t.Context(), Targets(c), c.Access), dead+" does not answer", origin.Addr+" is not a read-only replica")
}

func TestDir(t *testing.T) {
	folder := t.TempDir()
	if err := Dir(filepath.Join(folder, "not", "yet")); err != nil {
		t.Error(err)
	}
	if left, _ := os.ReadDir(folder); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
	file, link, locked := filepath.Join(folder, "file"), filepath.Join(folder, "link"), filepath.Join(folder, "locked")
	for _, err := range []error{os.WriteFile(file, nil, 0o600), os.Symlink("unmounted", link), os.Mkdir(locked, 0o500)} {
		if err != nil {
			t.Fatal(err)
		}
	}
	faults := map[string]string{file: "is a file", file + "/below": "is a file", link: "a link to nothing"}
	if os.Geteuid() != 0 {
		faults[locked] = "cannot be written"
	}
	for dir, want := range faults {
		if err := Dir(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", dir, err, want)
		}
	}
}

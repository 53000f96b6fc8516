package e2e

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	relayMust(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func wantNoSecret(t *testing.T, relay *rig.Psyncd, secrets ...string) {
	t.Helper()
	shown := map[string]string{"the log": relay.Log(), "INFO": fmt.Sprint(relay.Info())}
	for _, path := range []string{"/", "/metrics", "/api/status", "/healthz", "/readyz"} {
		_, shown[path] = relay.Get(path)
	}
	manifest, err := os.ReadFile(filepath.Join(relay.Dir, "psyncd.meta"))
	relayMust(t, err)
	shown["the manifest"] = string(manifest)
	for where, text := range shown {
		for _, secret := range secrets {
			if strings.Contains(strings.ToLower(text), strings.ToLower(secret)) {
				t.Errorf("%s shows %q", where, secret)
			}
		}
	}
}

func TestRolesAllowOnlyTheirCommands(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	origin := rig.StartRedis(t, "user copier on >copier-pw +ping +replconf +psync +info")
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: rig.URL(origin.Addr, "copier", "copier-pw"), Password: "default-pw", Flags: []string{
		"--requirepass", "default-pw", "--user", "eye:monitor:eye-pw", "--user", "boss:admin:boss-pw",
		"--user", fmt.Sprintf("edge:replica:sha256:%x", sha256.Sum256([]byte("edge-pw"))),
	}})
	relay.WaitLinkUp()
	same := "REPLICAOF " + strings.Replace(origin.Addr, ":", " ", 1)
	groups := map[string][]string{
		"any": {"PING"}, "sync": {"REPLCONF capa eof", "PSYNC ? -1", "SYNC"}, "monitor": {"INFO", "ROLE"},
		"admin": {same, "PSYNCD HELP", "CLIENT KILL TYPE normal", "PUBLISH __sentinel__:hello x"},
	}
	for user, may := range map[string]string{
		"": "", "edge": "any sync", "eye": "any monitor", "copier": "any sync monitor", "boss": "any sync monitor admin", "default": "any sync monitor admin",
	} {
		for group, commands := range groups {
			for _, command := range commands {
				w, refusal := dialRelayWire(t, relay.Addr), "-NOAUTH"
				if user != "" {
					relayWant(t, "AUTH "+user, w.ask("AUTH "+user+" "+user+"-pw"), "+OK")
					refusal = "-NOPERM"
				}
				reply := w.ask(command)
				if allowed := strings.Contains(may, group); allowed == (reply[0] == '-') || !allowed && !strings.HasPrefix(reply, refusal) {
					t.Errorf("%q sends %s and gets %q", user, command, reply)
				}
			}
		}
	}
	rig.Converged(t, origin, relay, rig.StartReplica(t, relay.Addr, "masteruser edge", "masterauth edge-pw"))
	wantNoSecret(t, relay, "-pw")

	relayMust(t, filepath.WalkDir(relay.Dir, func(path string, entry fs.DirEntry, _ error) error {
		if info, err := entry.Info(); err == nil && !entry.IsDir() && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %s", path, info.Mode())
		}
		return nil
	}))
}

func TestAuthAndHelloAnswerAsRedisDoes(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	for _, password := range []string{"", "sesame"} {
		var config []string
		if password != "" {
			config = []string{"requirepass " + password}
		}
		origin := rig.StartRedis(t, config...)
		relay := rig.StartPsyncd(t, origin.Addr, "--requirepass="+password)
		for _, command := range []string{
			"AUTH sesame", "AUTH default sesame", "AUTH wrong", "AUTH nobody sesame", "AUTH a b c", "HELLO 3", "HELLO 2", "HELLO 4",
			"HELLO 3 AUTH default sesame SETNAME x", "HELLO 2 AUTH nobody x", "HELLO 3 AUTH default", "PING", "QUIT",
		} {
			// The first word is what clients act on; for HELLO it is the reply's type and length.
			want, _, _ := strings.Cut(dialRelayWire(t, origin.Addr).ask(command), " ")
			got, _, _ := strings.Cut(dialRelayWire(t, relay.Addr).ask(command), " ")
			relayWant(t, fmt.Sprintf("%s with password %q", command, password), got, want)
		}
	}
}

func TestWrongPasswordsAreCountedAndNeverLogged(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "requirepass sesame")
	relay := startFront(t, rig.PsyncdOptions{Upstream: rig.URL(origin.Addr, "", "sesame"), Password: "sesame"})
	for _, addr := range []string{relay.Addr, relay.ClientAddr} {
		for range 4 {
			relayWantText(t, "AUTH", dialRelayWire(t, addr).ask("AUTH guessed"), "-", "invalid")
		}
	}
	relayWant(t, "failures", relay.Status().Counters.AuthFailures, 8)
	relayWant(t, "the right password afterwards", dialRelayWire(t, relay.Addr).ask("AUTH sesame"), "+OK")
	wantNoSecret(t, relay, "sesame", "guessed")
}

func TestTheLeastUpstreamUserIsEnough(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	origin := rig.StartRedisWith(t, rig.RedisOptions{User: "boss", Password: "boss-pw", Config: []string{
		"user default off", "user boss on >boss-pw ~* +@all", "user least on >least-pw +ping +replconf +psync",
	}})
	uplink := rig.NewLink(t, origin.Addr)
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: rig.URL(uplink.Addr, "least", "least-pw"), User: "least", Password: "least-pw"})
	replica := rig.StartReplica(t, relay.Addr, "masteruser least", "masterauth least-pw")
	for range 3 {
		origin.Do("INCR", "n")
		rig.Converged(t, origin, relay, replica)
		uplink.Cut()
	}
	relayWant(t, "the origin's full syncs", origin.Syncs().Full, 1)
	relayWant(t, "log lines about INFO", len(relay.Grep("refuses INFO", "+info")), 1)
}

func TestUpstreamRefusalsNameCauseAndCure(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	origin := rig.StartRedis(t, "requirepass origin-pw", "user nosync on >nosync-pw +ping +replconf", "user noconf on >noconf-pw +ping +psync")
	blocked := rig.StartRedis(t, `rename-command PSYNC ""`, `rename-command SYNC ""`)
	for _, c := range []struct{ upstream, psync, cause, cure string }{
		{origin.Addr, "", "requires a password", "--upstream-password"},
		{rig.URL(origin.Addr, "", "wrong-pw"), "", "wrong password", "--upstream-password"},
		{rig.URL(origin.Addr, "nosync", "nosync-pw"), "", "lacks the permission", "+psync"},
		{rig.URL(origin.Addr, "noconf", "noconf-pw"), "", "lacks the permission", "+replconf"},
		{blocked.Addr, "", "blocked or renamed", "--upstream-psync-command"},
		{blocked.Addr, "hidden-pw", "does not know the configured name", "--upstream-psync-command"},
	} {
		relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{
			Upstream: c.upstream, Password: "local-pw", Env: []string{"PSYNCD_REQUIREPASS=local-pw", "PSYNCD_UPSTREAM_PSYNC_COMMAND=" + c.psync},
		})
		relay.WaitLog(c.cause, c.cure)
		wantNoSecret(t, relay, "-pw")
		relay.Stop()

		check := rig.RunPsyncd(t, "check", "--upstream", c.upstream, "--upstream-psync-command="+c.psync)
		if origin.Version.AtLeast(6, 2) { // 6.0 counts arguments before it checks permissions
			relayWantText(t, "psyncd check", check.Output(), c.cause, c.cure)
		}
	}
	relayWant(t, "the origin's full syncs", origin.Syncs().Full, 0)
}

func TestRenamedPsyncAndUnknownCommandsPass(t *testing.T) {
	t.Parallel()
	const name, rename = "Zx9Hidden", "rename-command INCR acme.bump"
	origin := rig.StartRedis(t, "rename-command PSYNC "+name, `rename-command SYNC ""`, rename)
	relay := rig.StartPsyncd(t, origin.Addr, "--upstream-psync-command-file", writeFile(t, filepath.Join(t.TempDir(), "name"), name+"\n"))
	replica := rig.StartReplica(t, relay.Addr, rename)
	replica.WaitLinkUp()
	origin.Do("acme.bump", "n")
	rig.SameData(t, origin, replica)
	relayWant(t, "the counter", replica.Do("GET", "n"), any("1"))
	wantNoSecret(t, relay, name)
}

func TestReloadedUsersApplyWithoutDroppingAReplica(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	users := writeFile(t, filepath.Join(t.TempDir(), "users"), "default:admin:first\n")
	relay := rig.StartPsyncd(t, origin.Addr, "--users-file", users)
	replica := rig.StartReplica(t, relay.Addr, "masterauth first")
	rig.SameData(t, origin, replica)
	before := relay.WaitStatus("the replica is in", func(s status.Status) bool { return len(s.Replicas) == 1 }).Replicas[0].ID

	for _, step := range [][2]string{{"default:admin:second\n", "configuration reloaded"}, {"default:emperor:third\n", "reload failed"}} {
		writeFile(t, users, step[0])
		relay.Signal(syscall.SIGHUP)
		relay.WaitLog(step[1])
		relayWantText(t, "the old password", dialRelayWire(t, relay.Addr).ask("AUTH first"), "-WRONGPASS")
		relayWant(t, "the new password", dialRelayWire(t, relay.Addr).ask("AUTH second"), "+OK")
	}
	origin.Do("INCR", "n")
	rig.SameData(t, origin, replica)
	relayWant(t, "the replica's connection", relay.Status().Replicas[0].ID, before)
}

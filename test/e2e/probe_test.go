package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// runProbe runs "psyncd probe", which must print one line.
func runProbe(t *testing.T, replica, bound string, flags ...string) rig.Result {
	t.Helper()
	result := rig.RunPsyncd(t, append([]string{"probe", "--replica", replica, "--max-stale", bound, "--timeout", "60s"}, flags...)...)
	if out := result.Output(); strings.Count(out, "\n") != 1 || strings.Contains(out, "s3cret") {
		t.Errorf("want one line without a password, got %q", out)
	}
	return result
}

// runShellProbe runs the shipped script with nothing but redis-cli on its PATH.
func runShellProbe(t *testing.T, env []string, replica, bound string, options ...string) rig.Result {
	t.Helper()
	bin := t.TempDir()
	relayMust(t, os.Symlink(rig.Tool(t, "cli"), filepath.Join(bin, "redis-cli")))
	script := []string{"PATH=" + bin, "/bin/sh", "../../deploy/probe/probe.sh", strings.TrimSuffix(bound, "s")}
	return rig.Exec(t, "env", slices.Concat(env, script, rig.CLIArgs(replica, options...))...)
}

func wantExit(t *testing.T, result rig.Result, code int, text string) {
	t.Helper()
	if result.Code != code || !strings.Contains(result.Output(), text) {
		t.Errorf("got exit code %d and %q, want %d and %q", result.Code, result.Output(), code, text)
	}
}

// wantProbe holds both probes to the exit code, and the command to the text.
func wantProbe(t *testing.T, code int, text, replica, bound string) {
	t.Helper()
	wantExit(t, runProbe(t, replica, bound), code, text)
	wantExit(t, runShellProbe(t, nil, replica, bound), code, "current")
}

func awaitProbe(t *testing.T, replica, bound string) {
	t.Helper()
	rig.Eventually(t, "both probes to pass", func() error {
		if command, shell := runProbe(t, replica, bound), runShellProbe(t, nil, replica, bound); command.Code != 0 || shell.Code != 0 {
			return fmt.Errorf("%s%s", command.Output(), shell.Output())
		}
		return nil
	})
}

func TestProbeWaitsForTheReplay(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	c.origin.Fill("replay", 4*relayMiB)
	c.origin.Do("SET", "price", "new")
	written := time.Now()
	link := rig.NewLink(t, c.relay.Addr)
	link.Slow(16 << 10)
	replica := c.add(link.Addr)
	replica.WaitLinkUp()
	time.Sleep(time.Until(written.Add(2100 * time.Millisecond))) // the write must be older than the bound
	wantProbe(t, 1, "behind the origin", replica.Addr, "2s")
	link.Heal()
	awaitProbe(t, replica.Addr, "2s")
	relayWant(t, "the price", replica.Do("GET", "price"), "new")
}

func TestProbeFailsWhatItCannotVouchFor(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: origin.Addr, ClientListen: true})
	direct, byClientPort, away := rig.StartReplica(t, origin.Addr), rig.StartReplica(t, relay.ClientAddr), startRoamer(t, relay.Addr)
	direct.WaitLinkUp()
	origin.Fill("data", relayMiB)
	rig.Converged(t, origin, relay, direct, byClientPort, away.Redis)

	wantProbe(t, 1, "not a replica", origin.Addr, "3600s")
	wantProbe(t, 1, "asking the replica", rig.Addr(t), "3600s")
	wantProbe(t, 1, "no psyncd", direct.Addr, "3600s")
	wantExit(t, runProbe(t, direct.Addr, "1h", "--psyncd", relay.Addr), 0, "current")
	wantExit(t, runProbe(t, direct.Addr, "1h", "--psyncd", relay.HTTPAddr), 1, "does not answer as Redis")
	wantProbe(t, 0, "current", byClientPort.Addr, "3600s")
	away.leave()
	wantProbe(t, 1, "its link is down", away.Addr, "3600s")

	// This one can reach psyncd, but has never synced.
	wantProbe(t, 1, "its link is down", rig.StartReplica(t, relay.Addr, "masterauth wrong").Addr, "3600s")

	for _, flags := range [][]string{{"--max-stale=0"}, {"--replica=redis://:s3cret@host"}, {"--tls-only=both"}, {"--password-file", t.TempDir()}} {
		wantExit(t, runProbe(t, direct.Addr, "5s", flags...), 2, strings.Split(flags[0], "=")[0])
	}
	wantRun(t, 2, "probe", "--replica", direct.Addr)
	wantExit(t, runShellProbe(t, nil, direct.Addr, "soon"), 2, "usage")
	byClientPort.Freeze()
	wantExit(t, runProbe(t, byClientPort.Addr, "1h", "--timeout=200ms"), 1, "--timeout")
}

func TestProbeFailsDuringALoad(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	c := newRelayChain(t, withoutPings).serve()
	replica := c.join("key-load-delay 200000", "loading-process-events-interval-bytes 1024")
	c.origin.Fill("data", 64<<10)
	c.converge()
	awaitProbe(t, replica.Addr, "3600s")

	stranger := rig.StartRedis(t)
	stranger.Fill("other", 4*relayMiB)
	replica.ReplicaOf(stranger.Addr)
	replica.WaitInfo("loading", "1")
	wantExit(t, runProbe(t, replica.Addr, "1h", "--psyncd", c.relay.Addr), 1, "loading")
	wantExit(t, runShellProbe(t, nil, replica.Addr, "3600s"), 1, "loading")
}

func TestProbeBehindABalancerTakesTheBestAnswer(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	ignorant := rig.StartPsyncd(t, rig.Addr(t))
	replica, balancer := c.joinByLink()
	c.converge()
	for _, probe := range []func() rig.Result{
		func() rig.Result { return runProbe(t, replica.Addr, "1h") },
		func() rig.Result { return runShellProbe(t, nil, replica.Addr, "3600s") },
	} {
		balancer.Retarget(ignorant.Addr)
		wantExit(t, probe(), 1, "not on the surviving history")
		// The first byte of the next answer turns the balancer.
		trap := balancer.After(1, func() { balancer.Retarget(c.relay.Addr) })
		wantExit(t, probe(), 0, "current")
		trap.Wait()
	}
}

func TestProbeWithUsersAndTLS(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	certs, origin := rig.NewCerts(t), rig.StartRedis(t, withoutPings)
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: origin.Addr, TLS: certs, Password: "s3cret", Flags: []string{
		"--tls-client-ca", certs.CA, "--requirepass", "s3cret", "--user", "fleet:replica:s3cret-fleet",
	}})
	replica := rig.StartRedisWith(t, rig.RedisOptions{Master: relay.Addr, TLS: certs, Config: []string{
		"requirepass s3cret", "masterauth s3cret", "user probe on >s3cret-probe +info",
	}})
	rig.Converged(t, origin, relay, replica)
	file := writeFile(t, filepath.Join(t.TempDir(), "password"), "s3cret-fleet\n")
	tls := "--tls-ca=" + certs.CA + " --tls-cert=" + certs.Cert + " --tls-key=" + certs.Key
	for _, c := range []struct {
		flags string
		code  int
		text  string
	}{
		{tls + " --password=s3cret", 0, "current"},
		{tls + " --user=probe --password=s3cret-probe --psyncd-user=fleet --psyncd-password-file=" + file, 0, "current"},
		{tls + " --password=s3cret --psyncd-password=s3cret-wrong", 1, "password is wrong"},
		{tls + " --password=s3cret --psyncd-tls-server-name=other", 1, "certificate"},
		{tls + " --password=s3cret --tls-only=replica", 1, "asking " + relay.Addr},
		{tls, 1, "NOAUTH"},
		{"--password=s3cret --tls", 1, "certificate"},
		{"--password=s3cret", 1, "asking the replica"},
	} {
		wantExit(t, runProbe(t, replica.Addr, "1h", strings.Fields(c.flags)...), c.code, c.text)
	}

	shell := func(env string, more ...string) rig.Result {
		options := append([]string{"--tls", "--cacert", certs.CA, "--cert", certs.Cert, "--key", certs.Key}, more...)
		return runShellProbe(t, strings.Fields(env), replica.Addr, "3600s", options...)
	}
	wantExit(t, shell("REDISCLI_AUTH=s3cret"), 0, "current")
	wantExit(t, shell("REDISCLI_AUTH=s3cret-probe PROBE_PSYNCD_USER=fleet PROBE_PSYNCD_PASSWORD=s3cret-fleet", "--user", "probe"), 0, "current")
	wantExit(t, shell("REDISCLI_AUTH=s3cret PROBE_PSYNCD_PASSWORD=wrong"), 1, "NOAUTH")
	wantExit(t, shell(""), 1, "not current")
}

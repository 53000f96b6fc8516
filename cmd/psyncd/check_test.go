package main

import (
	"path/filepath"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestCheckTriesTheUpstreamWithoutASync(t *testing.T) {
	certs := rig.NewCerts(t)
	origin := rig.StartRedisWith(t, rig.RedisOptions{TLS: certs, Config: []string{"requirepass hunter2@/%"}})
	check := func(code int, want, password, ca string) {
		t.Helper()
		expectRun(t, code, want, "check", "--upstream", "rediss://:"+password+"@"+origin.Addr,
			"--upstream-tls-ca", ca, "--upstream-tls-cert", certs.Cert, "--upstream-tls-key", certs.Key)
	}
	check(0, "upstream: ok, "+origin.Addr, "hunter2@/%", certs.CA)
	check(exitFailure, "password", "hunter2", certs.CA)
	check(exitFailure, "certificate", "hunter2@/%", rig.NewCerts(t).CA)
	if syncs := origin.Syncs(); syncs != (rig.Syncs{}) {
		t.Errorf("the origin served %+v", syncs)
	}
}

func TestCheckAsksSentinel(t *testing.T) {
	origin := rig.StartRedis(t)
	expectRun(t, 0, "upstream: ok, "+origin.Addr, "check", "--upstream", rig.StartSentinels(t, origin, 1).URL())
}

func TestCheckWithoutAnUpstream(t *testing.T) {
	upstream := "--upstream=" + rig.Addr(t)
	expectRun(t, exitFailure, "refused", "check", upstream)
	expectRun(t, 0, "configuration: ok", "check", upstream, "--offline")
	expectRun(t, 0, "local snapshots will fail", "check", upstream, "--offline", "--snapshot-from=local", "--local-server=/no/such/server")
	expectRun(t, exitUsage, "--allow-unauthenticated", "check", upstream, "--listen=:0")
	web := putFile(t, filepath.Join(t.TempDir(), "web.yml"), "basic_auth_users:\n  eye: hunter2\n")
	expectRun(t, exitUsage, "bcrypt", "check", upstream, "--http-config", web)
}

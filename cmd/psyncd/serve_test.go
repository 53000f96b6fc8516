package main

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func putFile(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// expectRun runs psyncd and checks its exit code and output, which must not hold the password hunter2.
func expectRun(t *testing.T, code int, want string, args ...string) {
	t.Helper()
	result := rig.RunPsyncd(t, args...)
	// Help is wrapped wherever a line is full.
	fold := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	if out := result.Output(); result.Code != code || !strings.Contains(fold(out), fold(want)) || strings.Contains(out, "hunter2") {
		t.Errorf("psyncd %q exited with %d; want %d and %q:\n%s", args, result.Code, code, want, out)
	}
}

func TestUsage(t *testing.T) {
	expectRun(t, 0, "Examples:")
	expectRun(t, 0, "Default: 10000", "help", "serve")
	expectRun(t, 0, "Examples:", "check", "--help")
	expectRun(t, 0, "psyncd devel (go", "--version")
	expectRun(t, exitUsage, `did you mean "serve"`, "serv")
	expectRun(t, exitUsage, `"--requirepass"`, "serve", "--requirepas=hunter2")
	expectRun(t, exitUsage, "needs quotes", "serve", "--requirepass", "my", "hunter2")
	expectRun(t, exitUsage, "--upstream: the port", "serve", "--upstream", "redis://u:hunter2@127.0.0.1:x")
}

func TestServeReportsItsPortsAndStopsCleanly(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		process := rig.Spawn(t, rig.PsyncdBinary(t), "serve", "--upstream", rig.Addr(t), "--dir", t.TempDir(),
			"--listen=0", "--client-listen=0", "--http=0", "--log-level=error")
		var line map[string]string
		if err := json.Unmarshal([]byte(process.WaitLog(`"listening"`)), &line); err != nil {
			t.Fatal(err)
		}
		for _, field := range []string{"listen", "client_listen", "http"} {
			conn, err := net.Dial("tcp", line[field])
			if err != nil {
				t.Fatalf("%s: %v", field, err)
			}
			_ = conn.Close()
		}
		process.Signal(signal)
		if code := process.Wait(); code != 0 {
			t.Errorf("exit code %d after %s", code, signal)
		}
	}
}

func TestServeLogsForPeopleOnRequest(t *testing.T) {
	process := rig.Spawn(t, rig.PsyncdBinary(t), "serve", "--upstream", rig.Addr(t), "--dir", t.TempDir(),
		"--listen=0", "--http=off", "--log-format=console")
	if line := process.WaitLog("INF listening"); strings.Contains(line, " http=") {
		t.Errorf("HTTP is off, but: %s", line)
	}
}

func TestServeNamesAPortInUse(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = taken.Close() }()
	expectRun(t, exitFailure, "pick another address with --http",
		"serve", "--upstream", rig.Addr(t), "--dir", t.TempDir(), "--listen=0", "--http", taken.Addr().String())
}

func TestServeReloads(t *testing.T) {
	origin := rig.StartRedis(t)
	certs := rig.NewCerts(t)
	users := putFile(t, filepath.Join(t.TempDir(), "users"), "eye:monitor:first\n")
	addr := rig.Addr(t)
	process := rig.Spawn(t, rig.PsyncdBinary(t), "serve", "--upstream", origin.Addr, "--dir", t.TempDir(), "--listen", addr, "--http=off",
		"--users-file", users, "--tls-cert", certs.Cert, "--tls-key", certs.Key)
	process.WaitLog("listening")

	expectLogin := func(password, commonName string, want bool) {
		t.Helper()
		config := certs.Client()
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if got := state.PeerCertificates[0].Subject.CommonName; got != commonName {
				return fmt.Errorf("the certificate is for %s", got)
			}
			return nil
		}
		client := rig.Client(t, &redis.Options{Addr: addr, Username: "eye", Password: password, TLSConfig: config, ReadTimeout: rig.Patience})
		if err := client.Info(t.Context()).Err(); (err == nil) != want {
			t.Errorf("login with %q: %v", password, err)
		}
	}
	expectLogin("first", certs.Leaf.Subject.CommonName, true)

	renewed := certs.Issue("renewed", "127.0.0.1", "localhost")
	for from, to := range map[string]string{renewed.Cert: certs.Cert, renewed.Key: certs.Key} {
		data, err := os.ReadFile(from)
		if err != nil {
			t.Fatal(err)
		}
		putFile(t, to, string(data))
	}
	putFile(t, users, "eye:monitor:second\n")
	process.Signal(syscall.SIGHUP)
	process.WaitLog("configuration reloaded")
	expectLogin("first", "renewed", false)
	expectLogin("second", "renewed", true)

	putFile(t, users, "eye:monitor:third\neye hunter2\n")
	process.Signal(syscall.SIGHUP)
	process.WaitLog("reload failed", "line 2")
	expectLogin("third", "renewed", false)
	expectLogin("second", "renewed", true)
	if lines := process.Grep("hunter2"); len(lines) > 0 {
		t.Errorf("a secret in the log: %q", lines)
	}
}

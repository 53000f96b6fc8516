package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
	"golang.org/x/crypto/bcrypt"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/internal/testkit/webtest"
	"github.com/psyncd/psyncd/internal/web"
)

func serveStatus(t *testing.T, s status.Status, config string) string {
	t.Helper()
	opts := web.Options{Status: func() status.Status { return s }}
	if config != "" {
		opts.ConfigFile = filepath.Join(t.TempDir(), "web.yml")
		if err := os.WriteFile(opts.ConfigFile, []byte(config), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- web.Serve(t.Context(), ln, opts) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return ln.Addr().String()
}

// runStatus returns the output, or the error's text.
func runStatus(t *testing.T, args ...string) (text string, ok bool) {
	t.Helper()
	var cmd statusCmd
	var out bytes.Buffer
	_, err := kong.Must(&cmd).Parse(append([]string{"--timeout=60s"}, args...))
	if err == nil {
		err = cmd.run(t.Context(), &out)
	}
	if err != nil {
		return err.Error(), false
	}
	return out.String(), true
}

func TestStatusText(t *testing.T) {
	s := webtest.Busy(4)
	s.Replicas[3].LagBytes, s.Replicas[3].LagSeconds = 8<<10, 90.4
	s.Replicas[3].Staleness, s.Replicas[1].Staleness = 90.6, status.Unknown.Seconds()
	s.Replicas[1].State, s.Replicas[1].Transfer = status.ReplicaSnapshot, &status.Transfer{Done: 128 << 20, Total: 512 << 20}
	s.Replicas[2].IP = "x\nupstream\t\x1b[2J"
	got, _ := runStatus(t, "--http", serveStatus(t, s, ""))
	want := `psyncd     v1.2.3 on 10.0.0.2:6380, running for 2d2h
upstream   10.0.0.1:6379, up for 1h0m0s, last heard 0s ago, forks caused: 2
receiving  a snapshot from 10.0.0.1:6379: 64.0 MiB so far
staleness  0.2s, with a live path to the origin
backlog    1.0 GiB covering 1h30m0s, offsets 4294967296 to 5368709120, id 8c1f0e7a5b3d49e2a6c4f1d0b9e87a6543210fed
snapshot   512.0 MiB from origin, 20m0s old, with 256.0 MiB to replay after it
restore    any point since ` + s.Backlog.RestoreFrom.Local().Format("2006-01-02T15:04:05Z07:00") + `
disk       1.5 GiB of 2.0 GiB
clients    12 passed through on 10.0.0.2:6381
replicas   4

REPLICA                      STATE                      ACKED       LAG      LAG TIME  STALENESS  CONNECTED
10.0.1.4:6379                behind                     5368707072  8.0 KiB  1m30s     1m30s      1m0s
10.0.1.2:6379                snapshot 25% of 512.0 MiB  5368707072  2.0 KiB  0.5s      unknown    1m0s
10.0.1.1:6379                online                     5368707072  2.0 KiB  0.5s      0.7s       1m0s
"x\nupstream\t\x1b[2J:6379"  online                     5368707072  2.0 KiB  0.5s      0.7s       1m0s

DECIDED     SIDE        PEER           KIND     WHY
1h0m0s ago  upstream    10.0.0.1:6379  full     no_history: the store is empty
1m0s ago    downstream  10.0.1.1:6379  partial  in_backlog: 300 MiB to catch up
`
	if got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestStatusTextNamesWhatIsWrong(t *testing.T) {
	for want, spoil := range map[string]func(*status.Status){
		"unknown, with no path to the origin": func(s *status.Status) { s.Staleness, s.Upstream.Path = status.Unknown.Seconds(), "down" },
		"paused until PSYNCD RESUME":          func(s *status.Status) { s.Upstream.State, s.Upstream.Path = status.LinkPaused, "held" },
		"below a psyncd that is held":         func(s *status.Status) { s.Upstream.Path = "held" },
		"past --max-stale 5.0s":               func(s *status.Status) { s.Staleness, s.MaxStale = 6, 5 },
		"10.0.1.1:6379  stale":                func(s *status.Status) { s.Replicas[0].Staleness = 98 },
		"failing: a read hangs":               func(s *status.Status) { s.Disk.Failure = "a read hangs" },
		"less than --restore-window":          func(s *status.Status) { s.Disk.WindowCut = true },
	} {
		s := webtest.Busy(1)
		var before, after bytes.Buffer
		writeStatus(&before, s)
		spoil(&s)
		writeStatus(&after, s)
		if strings.Contains(before.String(), want) || !strings.Contains(after.String(), want) {
			t.Errorf("want %q only in the second of:\n%s\n%s", want, &before, &after)
		}
	}
}

func TestStatusJSON(t *testing.T) {
	text, _ := runStatus(t, "--json", "--http", serveStatus(t, webtest.Busy(2), ""))
	var s status.Status
	if err := json.Unmarshal([]byte(text), &s); err != nil || len(s.Replicas) != 2 {
		t.Errorf("error %v in %s", err, text)
	}
}

func TestStatusConnections(t *testing.T) {
	certs := rig.NewCerts(t)
	const password = "s3cret/@"
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	if err != nil {
		t.Fatal(err)
	}
	passwordFile := filepath.Join(t.TempDir(), "password")
	if err := os.WriteFile(passwordFile, []byte("\uFEFF"+password+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	tlsConfig := fmt.Sprintf("tls_server_config:\n  cert_file: %s\n  key_file: %s\n", certs.Cert, certs.Key)
	secure := serveStatus(t, webtest.Busy(1), tlsConfig+"basic_auth_users:\n  ops: "+string(hash))
	mutual := serveStatus(t, webtest.Busy(1), tlsConfig+"  client_auth_type: RequireAndVerifyClientCert\n  client_ca_file: "+certs.CA)
	fresh := serveStatus(t, status.Status{Upstream: status.Upstream{State: status.LinkDown, LastError: "no route"}}, "")
	_, freshPort, _ := net.SplitHostPort(fresh)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("{}")) }))
	defer other.Close()

	for _, c := range []struct {
		name string
		args []string
		ok   bool
		want string
	}{
		{"before the first sync", []string{"--http", fresh}, true, "no route"},
		{"a wildcard address", []string{"--http", "0.0.0.0:" + freshPort, "--probe=live"}, true, "ok"},
		{"only a port", []string{"--http", ":" + freshPort, "--probe=live"}, true, "ok"},
		{"a port without a colon", []string{"--http", freshPort, "--probe=live"}, true, "ok"},
		{"as in redis.conf", []string{"--http", "* " + freshPort, "--probe=live"}, true, "ok"},
		{"IPv6 and a space", []string{"--http", ":: " + freshPort, "--probe=live"}, true, "ok"},
		{"HTTP is off", []string{"--http", "off"}, false, "is off"},
		{"not ready", []string{"--http", fresh, "--probe=ready"}, false, "no history to serve"},
		{"a probe finds TLS and needs no password", []string{"--http", secure, "--probe=ready"}, true, "ok"},
		{"password file", []string{"--http", secure, "--tls-ca", certs.CA, "--http-user=ops", "--http-password-file", passwordFile}, true, "v1.2.3"},
		{"password in the URL", []string{"--http", "https://ops:s3cret%2F%40@" + secure, "--tls-insecure"}, true, "v1.2.3"},
		{"password not encoded", []string{"--http", "https://ops:" + password + "@" + secure}, false, "percent-encoded"},
		{"no password", []string{"--http", secure, "--tls-ca", certs.CA}, false, "wants a password"},
		{"wrong password", []string{"--http", "https://ops:s3cret@" + secure, "--tls-ca", certs.CA}, false, "refused the password"},
		{"unknown CA", []string{"--http", "https://ops:s3cret@" + secure}, false, "--tls-ca"},
		{"client certificate", []string{"--http", mutual, "--tls-ca", certs.CA, "--tls-cert", certs.Cert, "--tls-key", certs.Key}, true, "v1.2.3"},
		{"TLS flags for a plain URL", []string{"--http", "http://" + secure, "--tls-ca", certs.CA}, false, "http:// URL"},
		{"nothing listens", []string{"--http", rig.Addr(t)}, false, "is psyncd running"},
		{"another program", []string{"--http", other.URL}, false, "not as psyncd does"},
		{"unknown probe", []string{"--http", fresh, "--probe=well"}, false, "live or ready"},
	} {
		t.Run(c.name, func(t *testing.T) {
			text, ok := runStatus(t, c.args...)
			if ok != c.ok || !strings.Contains(text, c.want) || strings.Contains(text, "s3cret") {
				t.Errorf("success %v with %q; want %v with %q and no password", ok, text, c.ok, c.want)
			}
		})
	}
}

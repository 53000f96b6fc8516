package web

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/rs/zerolog"
	"golang.org/x/crypto/bcrypt"

	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/internal/testkit/webtest"
)

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func usersYAML(t *testing.T, password string) string {
	t.Helper()
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("basic_auth_users:\n  ops: %s\n", hash)
}

func tlsYAML(c *rig.Certs) string {
	return fmt.Sprintf("tls_server_config:\n  cert_file: %s\n  key_file: %s\n", c.Cert, c.Key)
}

type logLines chan string

func (l logLines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestReloadKeepsTheOldConfigUntilAGoodOneComes(t *testing.T) {
	old, next := rig.NewCerts(t), rig.NewCerts(t)
	good := tlsYAML(old) + usersYAML(t, "first")
	path := write(t, filepath.Join(t.TempDir(), "web.yml"), good)
	addr, logged := rig.Addr(t), make(logLines, 16)
	serve(t, addr, Options{Status: fixed(webtest.Busy(1)), ConfigFile: path, Log: zerolog.New(logged).Level(zerolog.InfoLevel)})

	expect := func(trusted *rig.Certs, login, route string, want int) {
		t.Helper()
		transport := &http.Transport{TLSClientConfig: trusted.Client(), ForceAttemptHTTP2: true}
		if code, body := get(transport, "https://"+login+addr+route); code != want {
			t.Errorf("%s%s: got %d %.200q, want %d", login, route, code, body, want)
		}
	}
	reload := func(text, want string) {
		t.Helper()
		write(t, path, text)
		if err := syscall.Kill(os.Getpid(), syscall.SIGHUP); err != nil {
			t.Fatal(err)
		}
		if line := <-logged; !strings.Contains(line, want) {
			t.Errorf("logged %s, want %q", line, want)
		}
	}
	expect(old, "", "/healthz", 200)
	expect(old, "", "/readyz", 200)
	for _, route := range []string{"/", "/metrics", "/api/status"} {
		expect(old, "ops:first@", route, 200)
		for _, login := range []string{"", "ops:wrong@", "nobody:first@"} {
			expect(old, login, route, 401)
		}
	}

	write(t, old.Key, "not a key")
	for text, cause := range map[string]string{
		good:                     "X509KeyPair",
		"tls_server_config: [":   "yaml",
		"":                       "TLS on or off",
		tlsYAML(next):            "names no user",
		usersYAML(t, "whatever"): "TLS on or off",
	} {
		reload(text, cause)
		expect(old, "ops:first@", "/metrics", 200)
		expect(old, "", "/metrics", 401)
	}

	reload(tlsYAML(next)+usersYAML(t, "second"), "HTTP config reloaded")
	expect(next, "ops:second@", "/metrics", 200)
	expect(next, "ops:first@", "/metrics", 401)
	expect(old, "ops:second@", "/metrics", 0)
}

func TestClientCertificatesAndRateLimit(t *testing.T) {
	certs, addr := rig.NewCerts(t), rig.Addr(t)
	config := tlsYAML(certs) + "  client_auth_type: RequireAndVerifyClientCert\n  client_ca_file: " + certs.CA +
		"\n  min_version: TLS13\nrate_limit: {burst: 1, interval: 1h}\n"
	serve(t, addr, Options{Status: fixed(webtest.Busy(1)), ConfigFile: write(t, filepath.Join(t.TempDir(), "web.yml"), config)})

	anonymous := certs.Client()
	anonymous.Certificates = nil
	if code, _ := get(&http.Transport{TLSClientConfig: anonymous}, "https://"+addr+"/metrics"); code != 0 {
		t.Errorf("without a certificate: got %d", code)
	}
	for _, want := range []int{200, 429} {
		if code, body := get(&http.Transport{TLSClientConfig: certs.Client()}, "https://"+addr+"/metrics"); code != want {
			t.Errorf("got %d %.200q, want %d", code, body, want)
		}
	}
}

func TestCheckConfig(t *testing.T) {
	certs, users := rig.NewCerts(t), usersYAML(t, "pw")
	utf16 := "\xff\xfe" + strings.Join(strings.Split(users, ""), "\x00") + "\x00"
	for _, c := range []struct{ name, text, want string }{
		{"empty", "", ""},
		{"byte-order mark and CRLF", "\uFEFF" + strings.ReplaceAll(users, "\n", "\r\n"), ""},
		{"UTF-16", utf16, ""},
		{"headers", "http_server_config: {headers: {X-XSS-Protection: '0'}}", ""},
		{"unknown header", "http_server_config: {headers: {Server: x}}", `header "Server"`},
		{"unknown key", users + "basic_auth: {}", "line 3: field basic_auth not found"},
		{"plain password", "basic_auth_users: {ops: hunter2}", "not a bcrypt hash"},
		{"misplaced password", "basic_auth_users: hunter2", "line 1"},
		{"no key", "tls_server_config: {cert_file: a.pem}", "key_file"},
		{"no CA in the file", tlsYAML(certs) + "  client_auth_type: RequireAndVerifyClientCert\n  client_ca_file: " + certs.Key, "no PEM certificate"},
		{"names without certificates", tlsYAML(certs) + "  client_allowed_sans: [a]", "requires a certificate"},
		{"a limit that lets nothing through", "rate_limit: {interval: 1s}", "burst"},
	} {
		err := CheckConfig(write(t, filepath.Join(t.TempDir(), "web.yml"), c.text))
		if text := fmt.Sprint(err); (err == nil) != (c.want == "") || !strings.Contains(text, c.want) || strings.Contains(text, "hunter2") {
			t.Errorf("%s: got %v, want %q and no password", c.name, err, c.want)
		}
	}
}

package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"github.com/rs/zerolog"
)

// secret is put wherever a password might land; no error may show it.
const secret = "hunter2"

// input is a configuration as an operator gives it.
type input struct {
	args []string
	env  []string
	yaml string
}

func args(list ...string) input { return input{args: list} }

func writeFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	rewrite(t, path, text)
	return path
}

func rewrite(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func (in input) load(t *testing.T) (*Config, error) {
	t.Helper()
	if in.yaml != "" {
		in.args = append([]string{"--config", writeFile(t, in.yaml)}, in.args...)
	}
	var flags Flags
	if _, err := kong.Must(&flags).Parse(in.args); err != nil {
		return nil, err
	}
	return Load(flags, in.env)
}

func (in input) must(t *testing.T) *Config {
	t.Helper()
	c, err := in.load(t)
	if err != nil {
		t.Fatalf("%q: %v", in, err)
	}
	return c
}

func (in input) refused(t *testing.T, parts ...string) {
	t.Helper()
	_, err := in.load(t)
	if err == nil {
		t.Errorf("%q was accepted", in)
		return
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("%q: the error lacks %q: %v", in, part, err)
		}
	}
	if strings.Contains(err.Error(), secret) {
		t.Errorf("%q: the error shows the secret: %v", in, err)
	}
}

// outcome drops what records where the values came from.
func outcome(c *Config) Config {
	o := *c
	o.flags, o.resolved, o.environ, o.inForce = Flags{}, Flags{}, nil, Access{}
	return o
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func TestDefaults(t *testing.T) {
	got := outcome(input{}.must(t))
	equal(t, "listeners", got.Listen.String()+" "+got.HTTP.String(), "127.0.0.1:6380 127.0.0.1:9380")
	equal(t, "defaults", got, Config{
		Upstream: Upstream{Addrs: []string{"127.0.0.1:6379"}}, Listen: got.Listen, HTTP: got.HTTP, MaxClients: 10000,
		Dir: "./psyncd-data", Fsync: "everysec", ReplTimeout: time.Minute, SnapshotFrom: []string{"origin"},
		LocalServer: "redis-server", LogLevel: zerolog.InfoLevel, LogFormat: "auto", Access: Access{Users: got.Access.Users},
	})
	equal(t, "login required", got.Access.Users.Required(), false)
}

func TestEverySourceGivesTheSameResult(t *testing.T) {
	var flags, env, file input
	for _, kv := range [][]string{
		{"upstream", "db 7000"}, {"upstream-compression", "zstd"}, {"announce-ip", "[::1]"}, {"announce-port", "7001"},
		{"ack", "replicas:2"}, {"on-empty-origin", "hold"}, {"listen", "::1 7002"}, {"client-listen", "7003"}, {"http", "off"},
		{"max-clients", "5"}, {"http-config", "web.yml"}, {"pprof", "yes"}, {"allow-unauthenticated", "true"}, {"dir", "/d"},
		{"max-disk", "1GB"}, {"fsync", "no"}, {"restore-window", "2d"}, {"max-replay", "64MiB"}, {"repl-timeout", "90"},
		{"snapshot-from", "local", "r1 6379", "origin"}, {"local-server", "valkey-server"}, {"local-arg", "--databases", "32"},
		{"sync-bandwidth", "10mb/s"}, {"max-transfers", "3"}, {"log-level", "warning"}, {"log-format", "JSON"},
	} {
		name, values := kv[0], kv[1:]
		for _, value := range values {
			flags.args = append(flags.args, "--"+name+"="+value)
		}
		env.env = append(env.env, envName(name)+"="+strings.Join(values, "\n")+"\n")
		if quoted := "'" + strings.Join(values, "', '") + "'"; len(values) > 1 {
			file.yaml += name + ": [" + quoted + "]\n"
		} else {
			file.yaml += name + ": " + quoted + "\n"
		}
	}
	for _, in := range []input{flags, env, file} {
		got := outcome(in.must(t))
		equal(t, "listeners", got.Listen.String()+" "+got.ClientListen.String(), "[::1]:7002 127.0.0.1:7003")
		equal(t, "settings", got, Config{
			Upstream: Upstream{Addrs: []string{"db:7000"}}, Compress: true, AnnounceIP: "::1", AnnouncePort: 7001,
			AckReplicas: 2, HoldEmptyOrigin: true, Listen: got.Listen, ClientListen: got.ClientListen,
			AllowUnauthenticated: true, MaxClients: 5, HTTPConfig: "web.yml", Pprof: true,
			Dir: "/d", MaxDisk: 1 << 30, Fsync: "no", RestoreWindow: 48 * time.Hour, MaxReplay: 64 << 20, ReplTimeout: 90 * time.Second,
			SnapshotFrom: []string{"local", "r1:6379", "origin"}, LocalServer: "valkey-server", LocalArgs: []string{"--databases", "32"},
			SyncBandwidth: 10 << 20, MaxTransfers: 3, LogLevel: zerolog.WarnLevel, LogFormat: "json", Access: Access{Users: got.Access.Users},
		})
	}
}

func TestFlagBeatsEnvironmentBeatsFile(t *testing.T) {
	c := input{
		args: []string{"--dir", "flag", "--pprof=false", "--client-listen=", "--local-arg", "--flag"},
		env: []string{
			"PSYNCD_DIR=env", "PSYNCD_PPROF=1", "PSYNCD_MAX_DISK=2", "PSYNCD_MAX_REPLAY=", "PSYNCD_LOCAL_ARG=--env",
			"PSYNCD_CONFIG=" + writeFile(t, "dir: file\nmax-disk: 3\nmax-replay: 3\nclient-listen: 7000\nlocal-arg: [--file]\n"),
		},
	}.must(t)
	equal(t, "dir, pprof, client-listen, local-arg, max-disk, max-replay",
		[]any{c.Dir, c.Pprof, c.ClientListen == nil, c.LocalArgs, c.MaxDisk, c.MaxReplay},
		[]any{"flag", false, true, []string{"--flag"}, int64(2), int64(3)})
}

func TestForeignVariables(t *testing.T) {
	kubernetes := input{env: []string{
		"PSYNCD_PORT=tcp://192.0.2.1:6380", "PSYNCD_SERVICE_HOST=192.0.2.1", "PSYNCD_SERVICE_PORT_HTTP=9380",
		"PSYNCD_PORT_6380_TCP_PORT=6380", "PSYNCD_ANNOUNCE_PORT=tcp://192.0.2.2:6380", "PSYNCD_HTTP_PORT=tcp://192.0.2.3:80", "DIR=/x",
	}}
	equal(t, "in a pod", outcome(kubernetes.must(t)), outcome(input{}.must(t)))
	equal(t, "misspelling", input{env: []string{"PSYNCD_REQUIRE_PASS=" + secret}}.must(t).Warnings,
		[]string{"PSYNCD_REQUIRE_PASS is ignored; did you mean PSYNCD_REQUIREPASS?"})
}

func TestEmptyFileIsNoticed(t *testing.T) {
	path := writeFile(t, "")
	equal(t, "warnings", args("--config", path).must(t).Warnings, []string{"--config: " + path + " names no upstream; using 127.0.0.1:6379"})
}

func TestBadValuesNameTheirSource(t *testing.T) {
	for name, cure := range map[string]string{
		"upstream-compression": "none, zstd", "announce-port": "65535", "ack": "replicas:N", "on-empty-origin": "follow, hold",
		"listen": "port is missing", "http": "port is missing", "max-clients": "whole number", "pprof": "true or false",
		"max-disk": "64mb", "fsync": "everysec", "restore-window": "7d", "repl-timeout": "60s", "snapshot-from": "origin, local",
		"sync-bandwidth": "64mb", "log-level": "debug", "log-format": "json", "user": "NAME:ROLE:PASSWORD",
	} {
		args("--"+name+"="+secret).refused(t, "--"+name+":", cure)
		input{env: []string{envName(name) + "=" + secret}}.refused(t, envName(name)+":", cure)
		input{yaml: "# note\n" + name + ": " + secret}.refused(t, "line 2: "+name+":", cure)
	}
	args("--max-disk=0", "--repl-timeout=0", "--ack=replicas:0").refused(t, "above 0", "at least 1s", "N at least 1")
	args("--max-disk=1,5gb").refused(t, "comma")
	args("--announce-ip=a\r\nb").refused(t, "neither a name nor")
	args("--requirepass", "-"+secret).refused(t, "needs a value")
	args("--listen=6379").refused(t, "also the address of --upstream")
	args("--client-listen=6380").refused(t, "also the address of --listen")
}

func TestReload(t *testing.T) {
	const base = "listen: ':7000'\nmax-disk: 1gb\n"
	password := writeFile(t, "one")
	path := writeFile(t, base+"upstream: 6379\nupstream-password-file: "+password)
	c := args("--config", path).must(t)

	rewrite(t, password, "two")
	access, warnings, err := c.Reload()
	equal(t, "new password", []any{access.Password, len(warnings), err}, []any{"two", 0, nil})

	rewrite(t, path, "listen: ':7000'\nupstream: redis://:three@127.0.0.1:6379\n")
	access, warnings, err = c.Reload()
	equal(t, "other changes", []any{access.Password, warnings, err},
		[]any{"three", []string{"max-disk changed, which takes effect at the next start"}, nil})

	for text, want := range map[string]string{
		base + "requirepass: [":                          "line",
		base + "upstream: redis://:pw@elsewhere":         "needs a restart",
		"listen: 7000\n":                                 "anyone who can reach :7000",
		"listen: ':7000'\nallow-unauthenticated: true\n": "anyone who can reach :7000",
	} {
		rewrite(t, path, text)
		if _, _, err := c.Reload(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("reloading %q: %v; want %q", text, err, want)
		}
	}
	equal(t, "the first configuration", c.Access.Password, "one")
}

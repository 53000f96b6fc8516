package config

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func rights(c *Config, name, password string) auth.Rights {
	r, _ := c.Access.Users.Check(name, password)
	return r
}

func TestEverySecretComesFromAFileOrTheEnvironment(t *testing.T) {
	for name, arrived := range map[string]func(*Config) bool{
		"upstream-password":      func(c *Config) bool { return c.Access.Password == secret },
		"sentinel-password":      func(c *Config) bool { return c.Access.SentinelPassword == secret },
		"upstream-psync-command": func(c *Config) bool { return c.Access.PSYNCCommand == secret },
		"requirepass":            func(c *Config) bool { return c.Access.Users.Required() && rights(c, "default", secret) == auth.All },
	} {
		file := writeFile(t, secret+"\n")
		for _, in := range []input{
			{env: []string{envName(name) + "=" + secret + "\r\n"}, yaml: name + "-file: /missing"},
			{env: []string{envName(name) + "_FILE=" + file}, yaml: name + ": other"},
			{args: []string{"--" + name + "-file", file}, env: []string{envName(name) + "=other"}},
		} {
			if !arrived(in.must(t)) {
				t.Errorf("%q did not give the secret", in)
			}
		}
		args("--"+name, secret, "--"+name+"-file", file).refused(t, "conflicts with")
	}
}

func TestCredentialsBesideAURL(t *testing.T) {
	c := input{yaml: "upstream: redis://u:old@db", env: []string{"PSYNCD_UPSTREAM_PASSWORD=new"}}.must(t)
	equal(t, "login", c.Access.Username+":"+c.Access.Password, "u:new")
	c = args("--upstream=redis://u@db", "--upstream-password=pw").must(t)
	equal(t, "login", c.Access.Username+":"+c.Access.Password, "u:pw")
	args("--upstream=redis://:"+secret+"@db", "--upstream-password=other").refused(t, "conflicts with upstream-password")
	args("--sentinel-user=u").refused(t, "needs --sentinel-password")
}

func TestUsersFromAllSourcesAddUp(t *testing.T) {
	c := input{
		args: []string{"--upstream=redis://psyncd:up@db", "--users-file", writeFile(t, fmt.Sprintf("edge:replica:#%x", sha256.Sum256([]byte("e"))))},
		env:  []string{"PSYNCD_USER=eye:monitor:a,b\nboss:admin:c"},
		yaml: fmt.Sprintf("requirepass: sha256:%x", sha256.Sum256([]byte("root"))),
	}.must(t)
	equal(t, "rights",
		[]auth.Rights{rights(c, "psyncd", "up"), rights(c, "edge", "e"), rights(c, "eye", "a,b"), rights(c, "boss", "c"), rights(c, "default", "root")},
		[]auth.Rights{auth.Sync | auth.Monitor, auth.Sync, auth.Monitor, auth.All, auth.All})

	c = args("--upstream-password=up", "--requirepass=own").must(t)
	equal(t, "--requirepass replaces the inherited default user", rights(c, "default", "up"), 0)
}

func TestBadUsers(t *testing.T) {
	for line, cause := range map[string]string{
		"edge:" + secret:                        "NAME:ROLE:PASSWORD",
		"edge:" + secret + ":replica":           "replica, monitor or admin",
		"edge:replica:":                         "password is empty",
		":replica:" + secret:                    "name is empty",
		"user edge:replica:" + secret:           "no spaces",
		"edge:replica:sha256:" + secret:         "64 hexadecimal",
		"a:replica:" + secret + ",b:admin:pw":   "several users",
		"edge:replica:" + secret + " # the old": "comment",
	} {
		args("--users-file", writeFile(t, "# users\n"+line)).refused(t, "line 2", cause)
	}
	args("--users-file", writeFile(t, "# nobody\n")).refused(t, "names no user")
	args("--users-file", writeFile(t, ""), "--upstream-password=pw").refused(t, "names no user")
	args("--requirepass", secret, "--user=default:replica:x").refused(t, "different roles")
}

func TestASecretInPlaceOfItsFileIsNotShown(t *testing.T) {
	for _, flag := range []string{"--upstream-password-file", "--requirepass-file", "--users-file"} {
		args(flag, secret).refused(t, flag, "path of a file")
		args(flag, "a/"+secret).refused(t, flag, "path of a file")
		missing := writeFile(t, "") + "-misspelt"
		args(flag, missing).refused(t, flag, missing)
	}
}

func TestAReloadNeverTurnsProtectionOff(t *testing.T) {
	certs := rig.NewCerts(t)
	lines := []string{
		"upstream: 6379", "requirepass: pw", "tls-cert: " + certs.Cert + "\ntls-key: " + certs.Key,
		"tls-client-ca: " + certs.CA, "upstream-tls-ca: " + certs.CA,
	}
	path := writeFile(t, lines[0])
	c := args("--config", path).must(t)
	for i, protection := range []string{"passwords", "TLS on the listeners", "client certificates", "TLS to the upstream"} {
		rewrite(t, path, strings.Join(lines[:i+2], "\n"))
		_, _, err := c.Reload()
		equal(t, "turning on "+protection, err, nil)
		rewrite(t, path, strings.Join(lines[:i+1], "\n"))
		_, _, err = c.Reload()
		equal(t, "a file that is cut", fmt.Sprint(err), "turning off "+protection+" needs a restart")
	}
}

func TestOpenListenersNeedAuthentication(t *testing.T) {
	certs := rig.NewCerts(t)
	serverTLS := []string{"--tls-cert", certs.Cert, "--tls-key", certs.Key}
	for _, flag := range []string{"--listen", "--client-listen"} {
		with := func(addr string, more ...string) input { return args(append([]string{flag, addr}, more...)...) }
		for _, addr := range []string{"7000", "localhost:7000", "127.0.0.2:7000", "[::1]:7000"} {
			with(addr).must(t)
		}
		for _, addr := range []string{":7000", "*:7000", "0.0.0.0:7000", "[::]:7000", ":: 7000", "192.0.2.1:7000"} {
			with(addr).refused(t, flag+":", "--allow-unauthenticated")
		}
		with(":7000", serverTLS...).refused(t, "--allow-unauthenticated")
		with(":7000", append(serverTLS, "--tls-client-ca", certs.CA)...).must(t)
		with(":7000", "--allow-unauthenticated").must(t)
		guarded := with(":7000", "--upstream-password=pw").must(t).OriginGuardsClients()
		equal(t, flag+" relies on the origin's password", guarded, flag == "--client-listen")
	}
	args("--listen=:7000", "--user=edge:replica:pw").must(t)
	args("--client-listen=:7000", "--requirepass=pw").refused(t, "upstream that has no password")
}

package config

import (
	"crypto/tls"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// handshake connects the two configurations and returns the client's common name.
func handshake(client, server *tls.Config) (name string, err error) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	defer func() { _ = ln.Close() }()
	dialed := make(chan error, 1)
	go func() {
		conn, err := tls.Dial("tcp", ln.Addr().String(), client)
		if err == nil {
			_, _ = io.Copy(io.Discard, conn)
			_ = conn.Close()
		}
		dialed <- err
	}()
	raw, err := ln.Accept()
	if err != nil {
		return "", err
	}
	conn := tls.Server(raw, server)
	err = conn.Handshake()
	if peers := conn.ConnectionState().PeerCertificates; len(peers) > 0 {
		name = peers[0].Subject.CommonName
	}
	_ = conn.Close()
	return name, errors.Join(err, <-dialed)
}

func contents(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestUpstreamIsVerified(t *testing.T) {
	certs := rig.NewCerts(t)
	server := args("--tls-cert", certs.Cert, "--tls-key", certs.Key).must(t).Access.ListenerTLS
	for _, c := range []struct {
		in input
		ok bool
	}{
		{args("--upstream=rediss://127.0.0.1"), false},
		{args("--upstream-tls-ca", rig.NewCerts(t).CA), false},
		{args("--upstream-tls-ca", certs.CA, "--upstream-tls-server-name=other"), false},
		{args("--upstream-tls-ca", certs.CA, "--upstream-tls-server-name=localhost"), true},
		{args("--upstream-tls-ca", certs.CA), true},
		{args("--upstream-tls-insecure"), true},
	} {
		access := c.in.must(t).Access
		for _, client := range []*tls.Config{access.UpstreamTLS, access.TunnelTLS} {
			if _, err := handshake(client, server); client == nil || (err == nil) != c.ok {
				t.Errorf("%q: %v", c.in.args, err)
			}
		}
	}
}

func TestTunnelsNeverShowPsyncdsCertificate(t *testing.T) {
	certs := rig.NewCerts(t)
	own, apps := certs.Issue("psyncd"), certs.Issue("apps")
	server := args("--tls-cert", certs.Cert, "--tls-key", certs.Key, "--tls-client-ca", certs.CA).must(t).Access.ListenerTLS
	flags := []string{"--upstream-tls-ca", certs.CA, "--upstream-tls-cert", own.Cert, "--upstream-tls-key", own.Key}

	access := args(flags...).must(t).Access
	name, err := handshake(access.UpstreamTLS, server)
	equal(t, "psyncd's link", []any{name, err}, []any{"psyncd", nil})
	if name, err := handshake(access.TunnelTLS, server); err == nil {
		t.Errorf("a tunnel got in as %q", name)
	}

	access = args(append(flags, "--tunnel-tls-cert", apps.Cert, "--tunnel-tls-key", apps.Key)...).must(t).Access
	name, err = handshake(access.TunnelTLS, server)
	equal(t, "a tunnel", []any{name, err}, []any{"apps", nil})
}

func TestPEMAsPeopleStoreIt(t *testing.T) {
	certs := rig.NewCerts(t)
	key := contents(t, certs.Key)
	keys := []string{key}
	for _, text := range savedAs(t, key) {
		keys = append(keys, writeFile(t, text))
	}
	for _, key := range keys {
		c := input{env: []string{"PSYNCD_TLS_CERT=" + certs.Cert, "PSYNCD_TLS_KEY=" + key}}.must(t)
		if _, err := handshake(certs.Client(), c.Access.ListenerTLS); err != nil {
			t.Error(err)
		}
	}
}

func TestBadTLSSettings(t *testing.T) {
	certs := rig.NewCerts(t)
	withKey := func(key string) input { return args("--tls-cert", certs.Cert, "--tls-key="+key) }
	args("--tls-cert", certs.Cert).refused(t, "needs --tls-key")
	args("--upstream-tls-key", certs.Key).refused(t, "needs --upstream-tls-cert")
	args("--tls-client-ca", certs.CA).refused(t, "needs --tls-cert")
	args("--upstream-tls-ca", certs.Key).refused(t, "no PEM certificate")
	args("--upstream=redis://db", "--upstream-tls-ca", certs.CA).refused(t, "rediss")
	withKey(certs.Issue("other").Key).refused(t, "does not match")
	withKey(writeFile(t, strings.ReplaceAll(contents(t, certs.Key), "BEGIN", "BEGIN ENCRYPTED"))).refused(t, "passphrase")
	withKey("-----BEGIN PRIVATE KEY----- "+secret).refused(t, "PEM")
	withKey(base64.StdEncoding.EncodeToString([]byte(contents(t, certs.Key)))).refused(t, "base64")
}

package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func upstreamTLS(c *rig.Certs) []string {
	return []string{"--upstream-tls-ca", c.CA, "--upstream-tls-cert", c.Cert, "--upstream-tls-key", c.Key}
}

func TestTLSOnBothSides(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	certs := rig.NewCerts(t)
	origin := rig.StartRedisWith(t, rig.RedisOptions{TLS: certs})
	origin.Fill("seed:", 24*relayMiB)
	load := rig.StartLoad(t, origin, rig.Mixed)
	served, tunnel := certs.Issue("localhost", "127.0.0.1"), certs.Issue("applications")
	relay := startFront(t, rig.PsyncdOptions{Upstream: "rediss://" + origin.Addr, TLS: served, Flags: append(upstreamTLS(certs),
		"--tls-client-ca", certs.CA, "--tunnel-tls-cert", tunnel.Cert, "--tunnel-tls-key", tunnel.Key)})
	replicas := []*rig.Redis{
		rig.StartRedisWith(t, rig.RedisOptions{TLS: certs, Master: relay.Addr}),
		rig.StartRedisWith(t, rig.RedisOptions{TLS: certs, Master: relay.ClientAddr, Config: []string{"repl-diskless-load swapdb"}}),
	}
	client := rig.Client(t, &redis.Options{Addr: relay.ClientAddr, TLSConfig: certs.Client(), ReadTimeout: rig.Patience})
	relayMust(t, client.Set(t.Context(), "through", "the tunnel", 0).Err())
	rig.Reached(t, origin.Offset(), rig.Nodes(replicas)...)

	anonymous := certs.Client()
	anonymous.Certificates = nil
	for name, config := range map[string]*tls.Config{"no certificate": anonymous, "no TLS": nil} {
		for _, addr := range []string{relay.Addr, relay.ClientAddr} {
			if rig.Client(t, &redis.Options{Addr: addr, TLSConfig: config, MaxRetries: -1}).Ping(t.Context()).Err() == nil {
				t.Errorf("a client with %s got in", name)
			}
		}
	}

	presented := func() string {
		conn, err := tls.Dial("tcp", relay.Addr, certs.Client())
		relayMust(t, err)
		defer func() { _ = conn.Close() }()
		return conn.ConnectionState().PeerCertificates[0].Subject.CommonName
	}
	renewed := certs.Issue("renewed", "localhost", "127.0.0.1")
	relayMust(t, os.Rename(renewed.Cert, served.Cert))
	relay.Signal(syscall.SIGHUP)
	relay.WaitLog("reload failed")
	relayWant(t, "the certificate while its key is missing", presented(), "localhost")
	relayMust(t, os.Rename(renewed.Key, served.Key))
	relay.Signal(syscall.SIGHUP)
	relay.WaitLog("configuration reloaded")
	relayWant(t, "the certificate", presented(), "renewed")

	load.Advance(10)
	load.Stop()
	rig.Converged(t, origin, rig.Nodes(replicas)...)
	counters := relay.Status().Counters
	relayWant(t, "full syncs", rig.Count(counters.DownstreamSyncs, status.KindFull), 2)
	relayWant(t, "reconnections", rig.Count(counters.DownstreamSyncs, status.KindPartial), 0)
	relayWant(t, "the origin's full syncs", origin.Syncs().Full, 1)
}

func TestUpstreamTLSIsVerifiedAndNeverLent(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	certs := rig.NewCerts(t)
	origin := rig.StartRedisWith(t, rig.RedisOptions{TLS: certs})
	secure := "rediss://" + origin.Addr
	for cure, flags := range map[string][]string{
		"--upstream-tls-ca":          {secure},
		"--upstream-tls-server-name": append([]string{secure, "--upstream-tls-server-name", "elsewhere.test"}, upstreamTLS(certs)...),
		"--upstream-tls-cert":        {secure, "--upstream-tls-ca", certs.CA},
		"rediss://":                  {origin.Addr},
	} {
		relay := rig.StartPsyncd(t, flags[0], flags[1:]...)
		relay.WaitLog("cannot sync", cure)
		relay.Stop()
	}
	relayWant(t, "the origin's full syncs", origin.Syncs().Full, 0)

	relay := startFront(t, rig.PsyncdOptions{Upstream: secure, Flags: upstreamTLS(certs)})
	err := rig.Client(t, &redis.Options{Addr: relay.ClientAddr, MaxRetries: -1}).Set(t.Context(), "k", "v", 0).Err()
	relayWantText(t, "a client without a certificate of its own", fmt.Sprint(err), "MASTERDOWN")
	relayWant(t, "keys on the origin", origin.Do("DBSIZE"), any(int64(0)))
}

func TestIPv6Everywhere(t *testing.T) {
	t.Parallel()
	v6 := func(port int) string { return net.JoinHostPort("::1", strconv.Itoa(port)) }
	origin := rig.StartRedis(t, "bind 127.0.0.1 ::1")
	heir := rig.StartReplica(t, v6(origin.Port), "bind 127.0.0.1 ::1")
	front := v6(rig.Port(t))
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{
		Upstream: "redis://" + v6(origin.Port), Addr: v6(rig.Port(t)), Flags: []string{"--client-listen", front, "--snapshot-from", v6(heir.Port)},
	})
	replica := rig.StartReplica(t, relay.Addr, "bind 127.0.0.1 ::1")
	relay.WaitLinkUp()
	relayWant(t, "SET", dialRelayWire(t, front).ask("SET k v"), "+OK")
	rig.Converged(t, origin, heir, relay, replica)
	relayWant(t, "the snapshot's source", refreshNow(t, relay).Source, v6(heir.Port))

	heir.Promote()
	relay.Do("REPLICAOF", "::1", heir.Port)
	heir.Do("INCR", "n")
	rig.Converged(t, heir, relay, replica)
	relayWant(t, "master_host", relay.Info()["master_host"], "::1")
	relayWantText(t, "slave0", relay.Info()["slave0"], "ip=::1,")
}

func TestSentinelLookUpsUseTLSAndReloadedPasswords(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	certs := rig.NewCerts(t)
	origin := rig.StartRedisWith(t, rig.RedisOptions{TLS: certs})
	sentinels := rig.StartSentinels(t, origin, 1)
	sentinels.Nodes[0].Do("ACL", "SETUSER", "lookup", "on", ">new", "+@all")
	password := filepath.Join(t.TempDir(), "password")
	relayMust(t, os.WriteFile(password, []byte("old"), 0o600))
	relay := rig.StartPsyncd(t, sentinels.URL(), append(upstreamTLS(certs), "--sentinel-user", "lookup", "--sentinel-password-file", password)...)
	relay.WaitLog("cannot locate the master", "WRONGPASS")

	relayMust(t, os.WriteFile(password, []byte("new"), 0o600))
	relay.Signal(syscall.SIGHUP)
	origin.Do("SET", "k", "v")
	rig.Converged(t, origin, relay, rig.StartReplica(t, relay.Addr))
}

package e2e

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func startFront(t *testing.T, opts rig.PsyncdOptions) *rig.Psyncd {
	t.Helper()
	opts.ClientListen = true
	relay := rig.StartPsyncdWith(t, opts)
	relay.WaitLinkUp()
	return relay
}

// needRedis6 ends a test early on servers that have neither users, RESP3 nor TLS.
func needRedis6(t *testing.T) bool {
	t.Helper()
	has := rig.VersionOf(t, rig.ServerBinary(t)).AtLeast(6, 0) && rig.VersionOf(t, rig.ReplicaBinary(t)).AtLeast(6, 0)
	if !has {
		t.Log("this is about features of Redis 6")
	}
	return has
}

func wantClosed(t *testing.T, w relayWire) (lastWords string) {
	t.Helper()
	rest, err := io.ReadAll(w)
	if err != nil && !strings.Contains(err.Error(), "reset") {
		t.Fatalf("the connection stays open: %v", err)
	}
	return string(rest)
}

func TestClientsWorkAsAgainstTheOrigin(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "requirepass sesame")
	relay := startFront(t, rig.PsyncdOptions{Upstream: rig.URL(origin.Addr, "", "sesame"), Password: "sesame"})
	replica := rig.StartReplica(t, relay.ClientAddr, "masterauth sesame")
	ctx := t.Context()
	for _, protocol := range []int{2, 3} {
		client := rig.Client(t, &redis.Options{Addr: relay.ClientAddr, Password: "sesame", Protocol: protocol, DB: protocol, ReadTimeout: rig.Patience})

		large := rig.Noise(rand.New(rand.NewPCG(1, 2)), 20*relayMiB)
		relayMust(t, client.Set(ctx, "large", large, 0).Err())
		got, err := client.Get(ctx, "large").Bytes()
		relayWant(t, "the large value came back", err == nil && bytes.Equal(got, large), true)

		for _, pipe := range []redis.Pipeliner{client.Pipeline(), client.TxPipeline()} {
			for range 1000 {
				pipe.Incr(ctx, "n")
			}
			_, err := pipe.Exec(ctx)
			relayMust(t, err)
		}
		relayWant(t, "the counter", client.Get(ctx, "n").Val(), "2000")

		sub := client.Subscribe(ctx, "news")
		_, err = sub.Receive(ctx)
		relayMust(t, err)
		origin.Do("PUBLISH", "news", "extra")
		message, err := sub.ReceiveMessage(ctx)
		relayMust(t, err)
		relayWant(t, "the message", message.Payload, "extra")
		relayMust(t, sub.Close())

		popped := make(chan []string)
		go func() { popped <- client.BLPop(ctx, 0, "jobs").Val() }()
		origin.WaitInfo("blocked_clients", "1")
		relayMust(t, client.RPush(ctx, "jobs", "one").Err())
		relayWant(t, "BLPOP", fmt.Sprint(<-popped), "[jobs one]")
	}

	monitor := dialRelayWire(t, relay.ClientAddr)
	relayWant(t, "AUTH", monitor.ask("AUTH sesame"), "+OK")
	relayWant(t, "MONITOR", monitor.ask("MONITOR"), "+OK")
	origin.Do("SET", "watched", "v")
	for !strings.Contains(monitor.line(), `"watched"`) { //nolint:revive // line fails the test at its deadline
	}

	cli := rig.Exec(t, rig.Tool(t, "cli"), rig.CLIArgs(relay.ClientAddr, "-a", "sesame", "GET", "watched")...)
	relayWant(t, "redis-cli", cli.Stdout, "v\n")
	bench := rig.Exec(t, rig.Tool(t, "benchmark"), rig.CLIArgs(relay.ClientAddr, "-a", "sesame", "-t", "ping,incr", "-n", "2000", "-P", "4", "-c", "10", "-q")...)
	relayWantText(t, "redis-benchmark", bench.Stdout, "PING_INLINE", "INCR")

	rig.Converged(t, origin, relay, replica)
	relayWant(t, "the origin's full syncs", origin.Syncs().Full, 1)
	relayWant(t, "the origin's replicas", origin.Info().Int("connected_slaves"), 1)
}

func TestClientPortKeepsPipelinesAndHalfClosesWhole(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "requirepass sesame")
	relay := startFront(t, rig.PsyncdOptions{Upstream: rig.URL(origin.Addr, "", "sesame"), Password: "sesame"})
	for _, script := range []string{
		"PING\r\nAUTH sesame\r\nPING\r\nPING hello\r\nECHO x\r\nQUIT\r\n",
		"AUTH wrong\r\nGET k\r\nAUTH sesame\r\nGET k\r\nQUIT\r\n",
		"\r\n*2\r\n$4\r\nAUTH\r\n$6\r\nsesame\r\n*1\r\n$4\r\nPING\r\nQUIT\r\n",
		"AUTH sesame\r\n*3\r\n$3\r\nSET\r\n$2\r\n/k\r\n$8\r\nHTTP/1.1\r\nQUIT\r\n",
		"AUTH\r\n*1\r\n$x\r\n",
		"*0\r\n$4\r\nAUTH\r\nQUIT\r\n",
		"*-1\r\n$4\r\nPING\r\nQUIT\r\n",
		"AUTH " + strings.Repeat("x", 8000) + "\r\nQUIT\r\n",
	} {
		var replies []string
		for _, addr := range []string{origin.Addr, relay.ClientAddr} {
			w := dialRelayWire(t, addr)
			w.send(script)
			replies = append(replies, wantClosed(t, w))
		}
		relayWant(t, fmt.Sprintf("replies to %q", script), replies[1], replies[0])
	}

	w := dialRelayWire(t, relay.ClientAddr)
	w.send("AUTH sesame\r\nECHO last\r\n")
	relayMust(t, w.conn.(interface{ CloseWrite() error }).CloseWrite())
	relayWant(t, "replies after a half close", wantClosed(t, w), "+OK\r\n$4\r\nlast\r\n")
	relay.WaitStatus("no tunnel is left", func(s status.Status) bool { return s.Tunnels == 0 })
}

func TestClientsNeverBorrowCredentials(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "requirepass sesame")
	relay := startFront(t, rig.PsyncdOptions{Upstream: rig.URL(origin.Addr, "", "sesame"), Password: "local", Flags: []string{"--requirepass", "local"}})
	relayWantText(t, "without a password", dialRelayWire(t, relay.ClientAddr).ask("GET k"), "-NOAUTH")
	relayWantText(t, "a sync without a password", dialRelayWire(t, relay.ClientAddr).ask("PSYNC ? -1"), "-NOAUTH")

	// psyncd's own password lets a replica in, and nobody through.
	w := dialRelayWire(t, relay.ClientAddr)
	relayWant(t, "AUTH", w.ask("AUTH local"), "+OK")
	relayWantText(t, "a command", w.ask("GET k"), "invalid", "password")
	rig.Converged(t, origin, relay, rig.StartReplica(t, relay.ClientAddr, "masterauth local"))

	// The origin's password is not psyncd's any more, so it gets no sync.
	w = dialRelayWire(t, relay.ClientAddr)
	relayWant(t, "AUTH", w.ask("AUTH sesame"), "+OK")
	relayWantText(t, "a sync", w.ask("PSYNC ? -1"), "-NOAUTH")
	relayWant(t, "the origin's full syncs", origin.Syncs().Full, 1)
}

func TestClientPortWhileTheOriginIsAway(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(*rig.Link){"refusing": (*rig.Link).Sever, "silent": (*rig.Link).BlackHole} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := rig.StartRedis(t, "requirepass sesame")
			origin.Fill("seed:", relayMiB)
			uplink := rig.NewLink(t, origin.Addr)
			relay := startFront(t, rig.PsyncdOptions{Upstream: rig.URL(uplink.Addr, "", "sesame"), Password: "sesame"})
			leave(uplink)

			rig.SameData(t, origin, rig.StartReplica(t, relay.ClientAddr, "masterauth sesame"))
			relayWantText(t, "PING", dialRelayWire(t, relay.ClientAddr).ask("PING"), "-", "cannot reach the origin")
			if name == "refusing" {
				client := rig.Client(t, &redis.Options{Addr: relay.ClientAddr, Password: "sesame", MaxRetries: -1})
				relayWantText(t, "go-redis", fmt.Sprint(client.Get(t.Context(), "k").Err()), "MASTERDOWN", "cannot reach the origin")
			}
			uplink.Heal()
			relayWant(t, "AUTH afterwards", dialRelayWire(t, relay.ClientAddr).ask("AUTH sesame"), "+OK")
		})
	}
}

func TestTunnelsCloseWhenTheMasterChanges(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	heir := rig.StartReplica(t, origin.Addr)
	heir.WaitLinkUp()
	relay := startFront(t, rig.PsyncdOptions{Upstream: origin.Addr})
	replica := rig.StartReplica(t, relay.ClientAddr)
	busy, pinged := dialRelayWire(t, relay.ClientAddr), dialRelayWire(t, relay.ClientAddr)
	relayWant(t, "SET", busy.ask("SET k old"), "+OK")
	relayWant(t, "PING", pinged.ask("PING"), "+PONG")
	rig.Converged(t, origin, heir, relay, replica)

	heir.Promote()
	repoint(t, relay, heir.Addr)
	wantClosed(t, busy)
	wantClosed(t, pinged)
	relayWant(t, "SET", dialRelayWire(t, relay.ClientAddr).ask("SET k new"), "+OK")
	relayWant(t, "the old master's value", origin.Do("GET", "k"), any("old"))
	rig.Converged(t, heir, relay, replica)
	relayWant(t, "psyncd's full syncs", relay.Syncs().Full, 1)
}

func TestAnUpstreamThatIsOurOwnClientPortIsALoop(t *testing.T) {
	t.Parallel()
	relay := startFront(t, rig.PsyncdOptions{Upstream: rig.StartRedis(t).Addr})
	repoint(t, relay, relay.ClientAddr)
	relay.WaitLog("cannot sync", "replication loop")
	relayWantText(t, "an application", dialRelayWire(t, relay.ClientAddr).ask("GET k"), "ERR replication loop")
	relayWant(t, "connections past the limit", relay.Status().Counters.Rejected["max_clients"], 0)
}

func TestApplicationsDoNotSlowReplicasLoginsWhileTheOriginIsAway(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "requirepass sesame")
	relay := startFront(t, rig.PsyncdOptions{Upstream: rig.URL(origin.Addr, "", "sesame"), Password: "sesame"})
	origin.Kill()
	var apps []relayWire
	for range 60 {
		apps = append(apps, dialRelayWire(t, relay.ClientAddr))
		apps[len(apps)-1].send("AUTH app known-to-the-origin\r\n")
	}
	relay.WaitStatus("logins are being slowed", func(s status.Status) bool { return s.Counters.AuthFailures >= 6 })
	for range 10 {
		relayWant(t, "a replica's login", dialRelayWire(t, relay.Addr).ask("AUTH sesame"), "+OK")
	}
	relayWantText(t, "an application's login", apps[0].line(), "-MASTERDOWN")
}

func TestAnIdleClientOutlivesTheHandshakeTime(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "repl-ping-replica-period 1")
	relay := startFront(t, rig.PsyncdOptions{Upstream: origin.Addr, Flags: []string{"--repl-timeout", "2s"}})
	w := dialRelayWire(t, relay.ClientAddr)
	relay.WaitStatus("it has become a tunnel", func(s status.Status) bool { return s.Tunnels == 1 })
	rig.Holds(t, 2*time.Second, "the tunnel stays", func() error {
		if n := relay.Status().Tunnels; n != 1 {
			return fmt.Errorf("%d tunnels", n)
		}
		return nil
	})
	relayWant(t, "SET", w.ask("SET k v"), "+OK")
}

package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestRelayFramingsAndLoadingModes(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		config []string
		eof    bool
	}{
		"length":      {[]string{"repl-diskless-sync no"}, false},
		"end mark":    {[]string{"repl-diskless-sync yes"}, true},
		"no checksum": {[]string{"repl-diskless-sync yes", "rdbchecksum no"}, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t, tt.config...)
			c.origin.Fill("seed:", 2*relayMiB)
			load := rig.StartLoad(t, c.origin, rig.Mixed)
			mark := c.uplink.At("$EOF:", nil)
			c.serve()
			relayWant(t, "the origin used an end mark", mark.Sprung(), tt.eof)
			for _, mode := range []string{"disabled", "on-empty-db", "swapdb"} {
				load.Advance(10)
				c.join("repl-diskless-load " + mode)
			}
			load.Stop()
			c.converge()
			c.wantFull(1, 3)
		})
	}
}

// Only newlines keep either link alive while the origin delays its fork.
func TestRelayKeepalivesBridgeALongWait(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, "repl-diskless-sync yes", "repl-diskless-sync-delay 8", "repl-ping-replica-period 1")
	c.relay = rig.StartPsyncd(t, c.uplink.Addr, "--repl-timeout", "5s")
	c.join()
	c.converge()
	relayWant(t, "the origin's syncs", c.origin.Syncs(), rig.Syncs{Full: 1})

	// A replica that waits for a refresh lives on our keepalives in turn.
	c.relay.Flags = append(c.relay.Flags, "--max-replay", "none")
	c.relay.Restart()
	c.relay.WaitLinkUp()
	c.origin.Do("INCR", "later")
	_, link := c.joinByLink("repl-timeout 5")
	c.converge()
	relayWant(t, "connections to psyncd", link.Accepted(), 1)
}

func TestRelayInheritsTheOriginsCredentials(t *testing.T) {
	t.Parallel()
	users := []string{""}
	if rig.VersionOf(t, rig.ServerBinary(t)).AtLeast(6, 0) && rig.VersionOf(t, rig.ReplicaBinary(t)).AtLeast(6, 0) {
		users = append(users, "copier")
	}
	for _, user := range users {
		t.Run("user="+user, func(t *testing.T) {
			t.Parallel()
			const password = "open-sesame"
			originConfig, replicaConfig := []string{"requirepass " + password}, []string{"masterauth " + password}
			if user != "" {
				originConfig = []string{"requirepass another", "user " + user + " on >" + password + " +ping +replconf +psync +info"}
				replicaConfig = append(replicaConfig, "masteruser "+user)
			}
			c := newRelayChain(t, originConfig...)
			c.relay = rig.StartPsyncd(t, rig.URL(c.uplink.Addr, user, password))
			c.join(replicaConfig...)
			c.origin.Churn(1000)
			c.converge()

			for _, command := range []string{"PING", "INFO", "ROLE", "REPLCONF capa eof", "SYNC", "PSYNC ? -1", "GET first"} {
				relayWantText(t, command, dialRelayWire(t, c.relay.Addr).ask(command), "-NOAUTH")
			}
			wire := dialRelayWire(t, c.relay.Addr)
			relayWantText(t, "a wrong password", wire.ask("AUTH "+user+" guess"), "-WRONGPASS")
			relayWantText(t, "PSYNC after it", wire.ask("PSYNC ? -1"), "-NOAUTH")
			relayWant(t, "QUIT", wire.ask("QUIT"), "+OK")
			relayWant(t, "log lines with the password", len(c.relay.Grep(password)), 0)
		})
	}
}

func TestRelayBelowAReplicaAndBelowAnotherPsyncd(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	middle := rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: c.origin.Addr})
	middle.WaitLinkUp()
	// A replica adds no SELECT after its snapshot, so the stream starts in database 3.
	writer := rig.ClientOptions(c.origin.Addr)
	writer.DB = 3
	load := rig.StartLoadWith(t, writer, rig.LoadOptions{Batch: rig.Counters})
	load.Advance(5)
	rig.Reached(t, c.origin.Offset(), middle)

	c.uplink.Retarget(middle.Addr)
	c.serve().join()
	second := rig.StartPsyncd(t, c.relay.Addr)
	c.add(second.Addr).WaitLinkUp()
	load.Advance(20)
	load.Stop()

	rig.Converged(t, c.origin, append(c.nodes(), middle, second)...)
	c.wantFull(1, 2)
	relayWant(t, "the middle replica's sync_full", middle.Syncs().Full, 1)
}

func TestRelayOriginThatKnowsOnlySync(t *testing.T) {
	t.Parallel()
	for _, diskless := range []string{"no", "yes"} {
		t.Run("diskless="+diskless, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t, `rename-command PSYNC ""`, "repl-diskless-sync "+diskless).serve()
			replica, link := c.joinByLink()
			c.origin.Churn(relayMiB)
			rig.SameData(t, c.origin, replica)

			// The origin gives no id, yet replicas can resume under one of psyncd's.
			link.Sever()
			c.origin.Churn(relayMiB)
			link.Heal()
			rig.SameData(t, c.origin, replica)
			c.wantFull(1, 1)

			c.uplink.Sever()
			c.origin.Churn(relayMiB)
			c.uplink.Heal()
			rig.SameData(t, c.origin, replica)
			rig.Converged(t, replica, c.relay)
			c.wantFull(2, 2)
		})
	}
}

func TestRelayWaitsOutNoMasterLink(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	above := rig.NewLink(t, c.origin.Addr)
	middle := rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: above.Addr})
	middle.WaitLinkUp()
	c.uplink.Retarget(middle.Addr)
	c.serve().join()
	c.origin.Churn(1000)
	c.converge()

	above.Sever()
	middle.WaitLinkDown()
	c.uplink.Cut()
	c.waitUpstreamError("NOMASTERLINK")
	c.origin.Churn(1000)
	above.Heal()

	c.converge()
	c.wantFull(1, 1)
	relayWant(t, "the middle replica's sync_full", middle.Syncs().Full, 1)
}

func TestRelayFollowsAnOriginThatRestartsFromItsDump(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	c.join()
	c.origin.Fill("seed:", 4*relayMiB)
	c.converge()

	c.origin.Shutdown()
	if c.origin.Version.AtLeast(6, 2) {
		c.origin.Launch("key-load-delay 400000", "loading-process-events-interval-bytes 1024")
		c.waitUpstreamError("LOADING")
		c.origin.Kill()
	}
	c.origin.Start("key-load-delay 0")
	c.relay.WaitStatus("the new id", func(s status.Status) bool { return s.Backlog.ID == c.origin.Position().ID })
	c.origin.Churn(1000)

	c.converge()
	if c.origin.Version.AtLeast(7, 0) {
		c.wantFull(0, 1)
	} else {
		c.wantFull(1, 2) // it forgets its id
	}
}

func TestRelayContinuesUnderANewID(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	c.join()
	heir := rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: c.origin.Addr})
	heir.WaitLinkUp()
	c.origin.Churn(1000)
	rig.Converged(t, c.origin, append(c.nodes(), heir)...)

	heir.Promote()
	heir.Churn(1000)
	c.uplink.Retarget(heir.Addr)
	c.origin.Kill()
	c.origin = heir

	c.converge()
	c.wantFull(0, 1)
}

func TestRelayAnnouncesItselfAndAcknowledges(t *testing.T) {
	t.Parallel()
	port := strconv.Itoa(rig.Port(t))
	c := newRelayChain(t, withoutPings).serve("--announce-ip", "127.0.0.2", "--announce-port", port)
	c.origin.Churn(1000)
	want := fmt.Sprintf("ip=127.0.0.2,port=%s,state=online,offset=%d,", port, c.origin.Offset())
	rig.Eventually(t, "an ACK that nobody asked for", func() error {
		if got := c.origin.Info()["slave0"]; !strings.HasPrefix(got, want) {
			return fmt.Errorf("slave0 is %s, want %s", got, want)
		}
		return nil
	})

	// With only the ACK of each second, these rounds would outlast the rig's patience.
	conn := c.origin.Client.Conn()
	defer func() { _ = conn.Close() }()
	rounds := 0
	deadline := time.Now().Add(rig.Patience)
	for ; rounds < 200 && time.Now().Before(deadline); rounds++ {
		relayMust(t, conn.Incr(t.Context(), "counter").Err())
		replicas, err := conn.Wait(t.Context(), 1, rig.Patience/4).Result()
		relayMust(t, err)
		relayWant(t, "WAIT", replicas, 1)
	}
	relayWant(t, "rounds of WAIT", rounds, 200)
	c.join()
	c.converge()
}

func TestRelayGivesUpOnASilentOrigin(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, "repl-ping-replica-period 1").serve("--repl-timeout", "4s")
	c.join()
	c.origin.Churn(1000)
	c.converge()

	c.uplink.BlackHole()
	c.origin.Churn(1000)
	c.relay.WaitLinkDown()
	c.uplink.Heal()

	c.converge()
	c.wantFull(1, 1)
}

func TestRelayBacksOffFromADeadOrigin(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	c.origin.Churn(1000)
	c.converge()

	c.uplink.Retarget(rig.Addr(t))
	c.uplink.Cut()
	rig.Until(t, "retries", func() bool { return c.uplink.Accepted() >= 3 })
	before := c.uplink.Accepted()
	rig.Holds(t, 2*time.Second, "backing off", func() error {
		if n := c.uplink.Accepted() - before; n > 20 {
			return fmt.Errorf("%d more connections", n)
		}
		return nil
	})
	c.uplink.Retarget(c.origin.Addr)

	c.origin.Churn(1000)
	c.converge()
	c.wantFull(1, 0)
}

func TestAnOriginThatDropsUsAfterEverySyncIsGivenPauses(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, "repl-backlog-size 16kb").serve()
	c.join()
	c.converge()
	// The pause doubles each round, until it outlasts the outage even on a busy machine.
	for syncs := int64(2); len(c.relay.Grep("pausing before another full sync")) == 0; syncs++ {
		if syncs > 7 {
			t.Fatal("the origin forks again and again without a pause")
		}
		c.uplink.Sever()
		c.origin.Churn(relayMiB)
		c.uplink.Heal()
		c.converge()
		c.wantFull(syncs, syncs)
	}
}

package e2e

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestRelayTwentyReplicasCostOneFork(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	c.origin.Fill("seed:", relayMiB)
	load := rig.StartLoad(t, c.origin, rig.Mixed)

	// Half come together, before psyncd has anything to give.
	c.uplink.BlackHole()
	c.relay = rig.StartPsyncd(t, c.uplink.Addr)
	for range 10 {
		c.add(c.relay.Addr)
	}
	c.waitReplicas(10, status.ReplicaWaiting)
	c.uplink.Heal()
	c.catchUp()
	for range 10 {
		load.Advance(5)
		c.join()
	}

	load.Stop()
	relayMust(t, load.Err())
	c.converge()
	c.wantFull(1, 20)
}

func TestRelayResumesFarBeyondTheOriginsBacklog(t *testing.T) {
	t.Parallel()
	const backlog = 64 << 10
	c := newRelayChain(t, "repl-backlog-size "+strconv.Itoa(backlog)).serve()
	cutOff, link := c.joinByLink()
	restarted := c.join()
	load := rig.StartLoad(t, c.origin, rig.Mixed)
	load.Advance(20)
	c.catchUp()

	link.Sever()
	cutOff.WaitLinkDown()
	restarted.Shutdown()
	c.origin.Churn(100 * backlog)
	if first := c.origin.Info().Int("repl_backlog_first_byte_offset"); first <= cutOff.Offset() {
		t.Fatalf("the origin's backlog still starts at %d", first)
	}
	link.Heal()
	restarted.Start()
	c.catchUp()

	load.Stop()
	c.converge()
	c.wantFull(1, 2)
	relayWant(t, "psyncd's sync_partial_ok", c.relay.Syncs().Partial, 2)
}

func TestRelayReplicaMovesFromTheOriginAndBack(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, relayLargeBacklog).serve()
	load := rig.StartLoad(t, c.origin, rig.Mixed)
	replica := c.add(c.origin.Addr)
	for _, master := range []string{c.relay.Addr, c.origin.Addr} {
		load.Advance(20)
		c.catchUp()
		replica.ReplicaOf(master)
		replica.WaitLinkUp()
	}

	load.Stop()
	c.converge()
	c.wantFull(2, 0)
	relayWant(t, "the origin's sync_partial_ok", c.origin.Syncs().Partial, 1)
	relayWant(t, "psyncd's syncs", c.relay.Syncs(), rig.Syncs{Partial: 1})
}

func TestRelayReplicaThatIsAheadWaitsForTheStream(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	replica := c.add(c.origin.Addr)
	c.converge()

	c.uplink.BlackHole()
	c.origin.Churn(1000)
	rig.Converged(t, c.origin, replica)
	replica.ReplicaOf(c.relay.Addr)
	c.waitReplicas(1, status.ReplicaWaiting)
	c.uplink.Heal()

	c.converge()
	relayWant(t, "psyncd's syncs", c.relay.Syncs(), rig.Syncs{Partial: 1})
}

func TestRelayStuckTransfersHoldUpNobody(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	c.origin.Fill("seed:", 24*relayMiB) // more than the sockets on the way can hold
	c.serve()
	load := rig.StartLoad(t, c.origin, rig.Counters)
	var links []*rig.Link
	for range 5 {
		link := rig.NewLink(t, c.relay.Addr)
		stall := link.After(relayMiB, link.BlackHole)
		c.add(link.Addr)
		stall.Wait()
		links = append(links, link)
	}
	c.waitReplicas(5, status.ReplicaSnapshot)
	c.origin.Churn(8 * relayMiB)
	rig.Reached(t, c.origin.Offset(), c.relay)

	killed, frozen := c.replicas[0], c.replicas[1]
	killed.Kill()
	frozen.Freeze()
	c.replicas = c.replicas[2:]
	for _, link := range links {
		link.Heal()
	}
	c.origin.Churn(8 * relayMiB)
	load.Stop()
	c.converge()
	c.waitReplicas(3, status.ReplicaOnline)

	frozen.Thaw()
	rig.Converged(t, c.origin, frozen)
	relayWant(t, "the origin's syncs", c.origin.Syncs(), rig.Syncs{Full: 1})
}

func TestRelayDropsASilentReplicaWhichThenResumes(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, "repl-ping-replica-period 1").serve("--repl-timeout", "4s")
	replica := c.join()
	c.origin.Churn(1000)
	c.converge()

	replica.Freeze()
	c.waitDecision(status.SideDownstream, status.KindDropped)
	c.origin.Churn(1000)
	replica.Thaw()

	c.converge()
	c.wantFull(1, 1)
}

func TestRelayRefusesToTakeOverInAFailover(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	c.join()
	c.converge()

	at := c.origin.Position()
	reply := dialRelayWire(t, c.relay.Addr).ask(fmt.Sprintf("PSYNC %s %d FAILOVER", at.ID, at.Offset+1))
	relayWantText(t, "PSYNC FAILOVER", reply, "-ERR")

	if c.origin.Version.AtLeast(6, 2) {
		// The origin knows psyncd by its announced port, and dials that.
		c.origin.Do("FAILOVER")
		c.origin.WaitLog("FAILOVER to", "aborted")
		relayWant(t, "the origin's role", c.origin.Info()["role"], "master")
	}
	c.origin.Churn(1000)
	c.converge()
	relayWant(t, "psyncd's role", c.relay.Info()["role"], "slave")
}

// The handshakes of servers other than the one under test. Each gets one plain channel.
func TestRelayHandshakesOfOtherVersions(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	multibulk := func(command string) string {
		words := strings.Fields(command)
		text := fmt.Sprintf("*%d\r\n", len(words))
		for _, word := range words {
			text += fmt.Sprintf("$%d\r\n%s\r\n", len(word), word)
		}
		return text
	}
	inline := func(command string) string { return command + "\r\n" }
	for name, tt := range map[string]struct {
		encode   func(string) string
		replconf []string
		sync     string
	}{
		"Redis 2.6": {inline, nil, "SYNC"},
		"Redis 3.2": {inline, []string{"ip-address 127.0.0.1", "capa eof"}, "PSYNC ? -1"},
		"Redis 8":   {multibulk, []string{"capa eof capa psync2 capa rdb-channel-repl"}, "PSYNC ? -1"},
		"Valkey 8":  {multibulk, []string{"capa eof capa psync2 capa dual-channel", "version 8.0.1"}, "PSYNC ? -1"},
	} {
		t.Run(name, func(t *testing.T) {
			c.origin.Do("INCR", "since the last snapshot")
			wire := dialRelayWire(t, c.relay.Addr)
			wire.send(tt.encode("PING"))
			relayWant(t, "PING", wire.line(), "+PONG")
			pipeline := tt.encode("REPLCONF listening-port " + strconv.Itoa(rig.Port(t)))
			for _, option := range tt.replconf {
				pipeline += tt.encode("REPLCONF " + option)
			}
			wire.send(pipeline)
			for range 1 + len(tt.replconf) {
				relayWant(t, "REPLCONF", wire.line(), "+OK")
			}
			wire.send(tt.encode(tt.sync))
			if tt.sync != "SYNC" {
				relayWantText(t, "PSYNC", wire.line(), "+FULLRESYNC "+c.origin.Position().ID)
			}

			size, err := strconv.Atoi(strings.TrimPrefix(wire.line(), "$"))
			relayMust(t, err)
			snapshot := make([]byte, size)
			_, err = io.ReadFull(wire, snapshot)
			relayMust(t, err)
			relayWantText(t, "the snapshot", string(snapshot), "in the snapshot")
			c.origin.Do("SET", "greeting", name)
			for line := ""; line != name; {
				line = wire.line()
			}
		})
	}
	// Under a later origin, the two that offer no psync2 are tools, and get the present.
	forks := int64(1)
	if c.origin.Version.AtLeast(4, 0) {
		forks += 2
	}
	// Valkey 9.1 forks for the older format too, unless a tool came first and got it.
	if v := c.origin.Version; v.Valkey && v.Major >= 9 && c.origin.Syncs().Full > forks {
		forks++
	}
	relayWant(t, "the origin's sync_full", c.origin.Syncs().Full, forks)
}

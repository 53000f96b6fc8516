package e2e

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func staysDown(t *testing.T, replica *rig.Redis) {
	t.Helper()
	rig.Holds(t, 2*time.Second, "the link of "+replica.Addr, func() error {
		if replica.Info()["master_link_status"] == "up" {
			return errors.New("it is up")
		}
		return nil
	})
}

func TestLinksStayDownWhileTheOriginIsGone(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, pingEachSecond).serve()
	child := rig.StartPsyncd(t, c.relay.Addr)
	strict := c.add(child.Addr, "slave-serve-stale-data no", "repl-timeout 3")
	lacking, link := c.joinByLink("repl-timeout 3600")
	c.converge()
	link.Sever()
	lacking.WaitLinkDown()
	c.origin.Do("SET", "missed", "write")
	rig.Reached(t, c.origin.Offset(), c.relay, child, strict)

	awaitRefusal := strict.ExpectLog("NOMASTERLINK")
	c.uplink.Sever()
	child.WaitStatus("the path to go down", func(s status.Status) bool { return s.Upstream.Path == "down" })
	awaitRefusal()
	staysDown(t, strict)
	relayWantText(t, "a read", fmt.Sprint(strict.Client.Get(t.Context(), "first").Err()), "MASTERDOWN")

	link.Heal()
	rig.Until(t, "the missed write", func() bool { return lacking.Client.Get(t.Context(), "missed").Val() == "write" })

	// An error would cost a server before 4.0 its position.
	c.relay.Restart()
	backlog := c.relay.Status().Backlog
	psync := fmt.Sprintf("PSYNC %s %d", backlog.ID, backlog.End+1)
	old, modern := dialRelayWire(t, c.relay.Addr), dialRelayWire(t, c.relay.Addr)
	old.send(psync + "\r\n")
	modern.ask("REPLCONF capa psync2")
	relayWantText(t, "the answer after a restart", modern.ask(psync), "-NOMASTERLINK")
	keepalive, err := old.ReadByte()
	relayMust(t, err)
	relayWant(t, "what an old replica gets", keepalive, '\n')

	c.uplink.Heal()
	relayWantText(t, "the old replica's answer", old.line(), "+CONTINUE")
	c.converge()
	wantLoads(t, 1, c.replicas...)
	wantForks(t, c.origin, 1)
}

func TestAShortBreakCostsNoRefusal(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve("--max-stale", "30s")
	replica := c.join()
	c.converge()
	c.uplink.Cut()
	c.origin.Do("INCR", "n")
	c.converge()
	c.relay.Restart()
	c.converge()
	relayWant(t, "refusals", len(replica.Grep("NOMASTERLINK")), 0)
	wantLoads(t, 1, replica)
}

func TestMaxStaleClosesLinksAndTakesThemBack(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*relayChain){
		"cut": func(c *relayChain) { c.uplink.BlackHole() },
		"slow": func(c *relayChain) {
			c.uplink.Slow(8 << 10)
			c.origin.Fill("burst", 2*relayMiB)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t).serve("--max-stale", "2s", "--repl-timeout", "1h")
			replica := c.join("repl-timeout 3600")
			c.converge()
			awaitRefusal := replica.ExpectLog("NOMASTERLINK")
			fault(c)
			awaitRefusal()
			staysDown(t, replica)
			if c.relay.Status().Counters.Drops["too_stale"] == 0 {
				t.Error("no drop was counted")
			}
			c.uplink.Heal()
			c.converge()
			wantLoads(t, 1, replica)
		})
	}
}

func TestAHoldOrAPauseKeepsServing(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*relayChain){
		"hold":  func(c *relayChain) { c.origin.RestartEmpty() },
		"pause": func(c *relayChain) { c.relay.Do("PSYNCD", "PAUSE") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t, withoutPings)
			c.origin.Fill("data", 2*relayMiB)
			c.serve("--on-empty-origin", "hold", "--max-stale", "2s")
			child := rig.StartPsyncd(t, c.relay.Addr, "--max-stale", "2s")
			replica := c.add(child.Addr)
			c.converge()
			stop(c)
			child.WaitStatus("a stale, held path", func(s status.Status) bool { return s.Upstream.Path == "held" && s.Staleness > 2 })
			relayWant(t, "the metric", child.Metrics().Sum("psyncd_origin_path", `"held"`), 1)

			child.Restart()
			child.WaitLinkUp()
			replica.WaitLinkUp()
			rig.Holds(t, 2*time.Second, "the replica's link", func() error {
				_, err := replica.TryPosition()
				return err
			})
			wantProbe(t, 1, "behind the origin", replica.Addr, "2s")
			wantLoads(t, 1, replica)
		})
	}
}

func TestAReplicaIsNotKeptByAPsyncdWithoutHistory(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	balancer := rig.NewLink(t, rig.StartPsyncd(t, rig.Addr(t)).Addr)
	replica := c.add(balancer.Addr, "repl-timeout 3600")
	replica.WaitLog("NOMASTERLINK")
	balancer.Retarget(c.relay.Addr)
	c.converge()
}

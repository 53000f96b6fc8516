package e2e

import (
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestRelayKeepsTheOldHistoryWhenASnapshotIsCut(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		diskless string
		leave    func(origin *rig.Redis)
	}{
		"after a gap, by length":     {"no", func(origin *rig.Redis) { origin.Churn(relayMiB) }},
		"of a new history, end mark": {"yes", (*rig.Redis).RestartEmpty},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t, relaySmallBacklog, withoutPings, "repl-diskless-sync "+tt.diskless).serve()
			witness := c.join()
			c.origin.Churn(relayMiB)
			c.converge()
			position, digest := c.origin.Position(), c.origin.Digest()

			c.uplink.Sever()
			tt.leave(c.origin)
			c.origin.Fill("new:", 4*relayMiB)
			cut := c.uplink.After(2*relayMiB, c.uplink.Sever)
			c.uplink.Heal()
			cut.Wait()

			for _, crash := range []bool{false, true} {
				if crash {
					c.relay.Kill()
					c.relay.Start()
				}
				newcomer := c.join()
				rig.SameData(t, witness, newcomer) // the witness lacks nothing, so its link stays down
				relayWant(t, "the newcomer's position", newcomer.Position(), position)
				relayWant(t, "the newcomer's digest", newcomer.Digest(), digest)
			}

			c.uplink.Heal()
			c.converge()
		})
	}
}

// relayTorn are writes with the bytes after which a link is cut.
var relayTorn = map[string]struct {
	cutAfter string
	commands [][]any
}{
	"in a value":  {"torn-", [][]any{{"APPEND", "trail", "torn-here"}}},
	"in a length": {"$123", [][]any{{"APPEND", "trail", strings.Repeat("x", 1234)}}},
	"in a CRLF":   {"torn\r", [][]any{{"APPEND", "trail", "torn"}}},
	"in a huge value": {"torn-", [][]any{
		{"APPEND", "trail", strings.Repeat("x", 3*relayMiB) + "torn-" + strings.Repeat("y", relayMiB)},
	}},
	"between the commands of a transaction": {"torn\r\n", [][]any{
		{"MULTI"}, {"INCR", "counter"}, {"SELECT", 1}, {"APPEND", "trail", "torn"}, {"INCR", "counter"}, {"EXEC"},
	}},
	"after a value that looks like EXEC": {"$4\r\nEXEC\r\n\r\n", [][]any{
		{"MULTI"}, {"INCR", "counter"}, {"APPEND", "trail", "*1\r\n$4\r\nEXEC\r\n"}, {"INCR", "counter"}, {"EXEC"},
	}},
}

func TestRelayPublishesNothingOfATornUnit(t *testing.T) {
	t.Parallel()
	for name, tt := range relayTorn {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t, relayLargeBacklog, withoutPings).serve()
			replica := c.join()
			for round, crash := range []bool{false, true} {
				c.origin.Do("INCR", "counter")
				c.converge()
				before := c.origin.Offset()

				cut := c.uplink.At(tt.cutAfter, c.uplink.Sever)
				c.origin.Pipeline(tt.commands...)
				cut.Wait()
				c.relay.WaitLinkDown()
				if crash {
					c.wantFull(1, 1)
					c.relay.Kill()
					c.relay.Start()
				}
				relayWant(t, "the end of the backlog", c.relay.Status().Backlog.End, before)
				relayWant(t, "the replica's offset", replica.Offset(), before)

				c.uplink.Heal()
				c.converge()
				relayWant(t, "the origin's syncs", c.origin.Syncs(), rig.Syncs{Full: 1, Partial: int64(round + 1)})
			}
			c.wantFull(1, 0)
		})
	}
}

func TestRelayResumesAReplicaCutInsideAUnit(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	_, link := c.joinByLink()
	for _, tt := range relayTorn {
		cut := link.At(tt.cutAfter, link.Cut)
		c.origin.Pipeline(tt.commands...)
		cut.Wait()
		c.converge()
	}
	relayWant(t, "psyncd's sync_partial_ok", c.relay.Syncs().Partial, int64(len(relayTorn)))
	c.wantFull(1, 1)
}

func TestRelayReplicasReturnBeforeTheOrigin(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, "repl-ping-replica-period 1", "repl-timeout 4").serve("--repl-timeout", "4s")
	downlink := rig.NewLink(t, c.relay.Addr)
	for range 2 {
		c.add(downlink.Addr, "repl-timeout 4")
	}
	load := rig.StartLoad(t, c.origin, rig.Counters)
	load.Advance(20)
	c.catchUp()

	downlink.Sever()
	load.Advance(20)
	c.uplink.Sever()
	c.relay.WaitLinkDown()
	before := c.relay.Syncs()
	downlink.Heal()
	// psyncd invents no PING, so both replicas resume, time out on the silence, and are then kept out.
	rig.Until(t, "the replicas to time out and be refused", func() bool {
		return c.relay.Syncs().Partial >= before.Partial+2 && len(c.relay.Grep("sync refused", "origin_gone")) >= 2
	})
	c.uplink.Heal()
	c.catchUp()

	load.Stop()
	c.converge()
	c.wantFull(1, 2)
}

func TestRelayRejectsASnapshotWithAWrongChecksum(t *testing.T) {
	t.Parallel()
	for _, diskless := range []string{"no", "yes"} {
		t.Run("diskless="+diskless, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t, "repl-diskless-sync "+diskless)
			c.origin.Fill("seed:", relayMiB)
			c.uplink.Flip(relayMiB / 2)
			c.relay = rig.StartPsyncd(t, c.uplink.Addr)
			c.join() // a wrong checksum would end it

			c.converge()
			c.relay.WaitLog("checksum")
			c.wantFull(2, 1)
		})
	}
}

package e2e

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestStoreSurvivesKillUnderLoad(t *testing.T) {
	t.Parallel()
	for _, fsync := range []string{"everysec", "always", "no"} {
		t.Run("fsync="+fsync, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t, relayLargeBacklog).serve("--fsync", fsync)
			c.join()
			c.join()
			load := rig.StartLoad(t, c.origin, rig.Counters)
			const kills = 3
			for range kills {
				load.Advance(20)
				c.relay.Kill()
				load.Advance(20)
				c.relay.Start()
				c.catchUp()
				relayWant(t, "psyncd's syncs", c.relay.Syncs(), rig.Syncs{Partial: 2})
			}

			load.Stop()
			c.join()
			c.converge()
			relayWant(t, "the origin's syncs", c.origin.Syncs(), rig.Syncs{Full: 1, Partial: kills})
			relayWant[any](t, "the counter", c.replicas[2].Do("GET", "counter"), strconv.FormatInt(load.Batches(), 10))
		})
	}
}

func TestStoreOutrunByTheOriginCostsOneSyncForAll(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, relaySmallBacklog).serve()
	for range 4 {
		c.join()
	}
	load := rig.StartLoad(t, c.origin, rig.Counters)
	load.Advance(20)
	c.catchUp()

	c.relay.Kill()
	c.origin.Churn(relayMiB)
	c.relay.Start()
	c.catchUp()

	load.Stop()
	c.converge()
	c.wantFull(2, 4)
}

func TestStoreServesWhileTheOriginIsDown(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings)
	c.origin.Fill("seed:", relayMiB)
	c.serve("--max-replay", "1mb") // a refresh would be preferred, and cannot be had
	witness := c.join()
	behind, link := c.joinByLink()
	c.origin.Churn(1000)
	c.converge()
	link.Sever()
	c.origin.Churn(2 * relayMiB)
	rig.Converged(t, c.origin, c.relay, witness)
	position, digest := c.origin.Position(), c.origin.Digest()

	c.origin.Kill()
	c.relay.Kill()
	c.relay.Start()
	link.Heal()
	newcomer := c.join()

	// The witness lacks nothing, so its link stays down as behind a stock replica.
	rig.SameData(t, newcomer, witness, behind)
	relayWant(t, "the position of the one that was behind", behind.Position(), position)
	relayWant(t, "the position", newcomer.Position(), position)
	relayWant(t, "the digest", newcomer.Digest(), digest)
	relayWant(t, "psyncd's sync_full", c.relay.Syncs().Full, 1)
}

func TestStoreIsFlushedOnSIGTERM(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, relayLargeBacklog)
	c.origin.Fill("seed:", 12*relayMiB)
	c.serve("--fsync", "no")
	replica := c.join()
	load := rig.StartLoad(t, c.origin, rig.Counters)
	// Neither a stuck transfer nor a half-sent request may hold up the exit.
	link := rig.NewLink(t, c.relay.Addr)
	stall := link.After(relayMiB, link.BlackHole)
	c.add(link.Addr)
	stall.Wait()
	dialRelayWire(t, c.relay.Addr).send("*2\r\n$4\r\nPING")
	rig.Reached(t, c.origin.Offset(), replica)

	relayWant(t, "the exit code", c.relay.Stop(), 0)
	relayWant(t, "errors in the log", len(c.relay.Grep(`"level":"error"`)), 0)
	replica.WaitLinkDown()
	c.uplink.Sever()
	c.relay.Start()
	if end, sent := c.relay.Status().Backlog.End, replica.Offset(); end < sent {
		t.Errorf("the store ends at %d, but a replica got %d", end, sent)
	}

	c.uplink.Heal()
	link.Heal()
	load.Stop()
	c.converge()
	c.wantFull(1, 1)
}

func TestStoreLeavesOtherFilesAlone(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	others := []string{"dump.rdb", "temp-1.rdb", "appendonly.aof", "notes.tmp", ".hidden", "00000000000000000001", "lost+found/inode"}
	for _, name := range others {
		path := filepath.Join(dir, name)
		relayMust(t, os.MkdirAll(filepath.Dir(path), 0o700))
		relayMust(t, os.WriteFile(path, []byte(name), 0o600))
	}

	// Go through all that deletes: retention, recovery, a refresh and a new history.
	c := newRelayChain(t)
	c.relay = rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: c.uplink.Addr, Dir: dir, Flags: []string{"--max-disk", "8mb"}})
	for range 2 {
		c.relay.WaitLinkUp()
		for range 12 {
			c.origin.Churn(relayMiB)
			rig.Reached(t, c.origin.Offset(), c.relay)
		}
		c.relay.Kill()
		c.relay.Start()
		c.join()
		c.converge()
		c.origin.RestartEmpty()
		c.origin.Do("SET", "life", "another")
		c.converge()
	}

	for _, name := range others {
		content, err := os.ReadFile(filepath.Join(dir, name))
		relayMust(t, err)
		relayWant(t, "the content of "+name, string(content), name)
	}
}

func TestStoreRefusesASecondProcess(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	c.join()

	second := rig.NewPsyncd(t, rig.PsyncdOptions{Upstream: c.origin.Addr, Dir: c.relay.Dir})
	second.Launch()
	relayWant(t, "the exit code", second.Wait(), 1)
	relayWantText(t, "the refusal", second.Log(), c.relay.Dir, "another psyncd")

	c.origin.Churn(1000)
	c.join()
	c.converge()
	c.wantFull(1, 2)
}

package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func (c *relayChain) refreshes(result string) int64 {
	c.t.Helper()
	return int64(c.relay.Metrics().Sum("psyncd_snapshot_refreshes_total", `source="origin"`, `result="`+result+`"`))
}

func TestRelayRefreshIsSharedAndRare(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve("--max-replay", "1mb")
	load := rig.StartLoad(t, c.origin, rig.Counters)
	c.origin.Churn(2 * relayMiB)
	c.catchUp()
	stale := c.origin.Offset()
	c.wantFull(1, 0) // a long replay alone is no reason to fork

	// All must be waiting before the refresh gives up its dial, so they are started first.
	nowhere := rig.Addr(t)
	for range 4 {
		c.add(nowhere)
	}
	c.uplink.BlackHole()
	for _, replica := range c.replicas {
		replica.ReplicaOf(c.relay.Addr)
	}
	c.waitReplicas(4, status.ReplicaWaiting)
	c.uplink.Heal()
	c.catchUp()
	c.wantFull(2, 4)
	if got := c.relay.Status().Snapshot; got == nil || got.Offset < stale {
		t.Errorf("the snapshot is %+v, want one from offset %d on", got, stale)
	}

	// So soon after, the long replay is the lesser cost.
	c.origin.Churn(2 * relayMiB)
	c.catchUp()
	c.join()

	load.Stop()
	c.converge()
	c.wantFull(2, 5)
	relayWant(t, "refreshes", c.refreshes("ok"), 1)
	relayWant(t, "resumptions of the main link", c.origin.Syncs().Partial, 0)
	relayWant(t, "psyncd_origin_forks_total", c.relay.Metrics()["psyncd_origin_forks_total"], 2)
}

func TestRelayServesTheOldSnapshotWhenARefreshFails(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve("--max-replay", "1mb")
	c.origin.Churn(2 * relayMiB)
	c.converge()

	c.uplink.Refuse() // the main link stays
	c.join()
	c.join()

	c.converge()
	c.wantFull(1, 2)
	relayWant(t, "failed refreshes", c.refreshes("failed"), 1)
}

func TestRelayRetriesANeededRefreshWithBackoff(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve("--max-disk", "8mb")
	for range 16 {
		c.origin.Churn(relayMiB)
		c.catchUp()
	}
	if got := c.relay.Status().Snapshot; got != nil {
		t.Fatalf("the budget should have cost the snapshot its stream: %+v", got)
	}

	c.uplink.Refuse()
	c.add(c.relay.Addr)
	rig.Until(t, "a refresh to fail", func() bool { return c.refreshes("failed") > 0 })
	rig.Holds(t, 2*time.Second, "backing off", func() error {
		if n := c.refreshes("failed"); n > 10 {
			return fmt.Errorf("%d refreshes failed", n)
		}
		return nil
	})
	c.uplink.Heal()

	c.converge()
	c.wantFull(2, 1)
}

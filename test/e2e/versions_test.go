package e2e

import (
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// TestVersionsRelay asks only what every server since Redis 2.6 can do. Pick the
// servers with REDIS_SERVER and REDIS_REPLICA_SERVER.
func TestVersionsRelay(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, relayLargeBacklog)
	c.origin.Fill("seed:", relayMiB)
	load := rig.StartLoad(t, c.origin, rig.Mixed)
	load.Advance(20)
	c.serve()
	replica, link := c.joinByLink()
	t.Logf("origin: %s, replica: %s", c.origin.Version, replica.Version)
	originResumes, replicaResumes := c.origin.Version.AtLeast(2, 8), replica.Version.AtLeast(2, 8)

	streamed := func() {
		t.Helper()
		marker := c.origin.Do("INCR", "marker")
		rig.Until(t, "the stream to reach the replica", func() bool {
			got, _ := replica.Client.Get(t.Context(), "marker").Int64() // it may be loading
			return got == marker
		})
	}
	streamed()
	for _, cut := range []*rig.Link{link, c.uplink} {
		cut.Sever()
		load.Advance(50)
		cut.Heal()
		streamed()
	}
	c.join()
	load.Stop()
	relayMust(t, load.Err())

	if originResumes {
		c.converge()
		relayWant(t, "the origin's syncs", c.origin.Syncs(), rig.Syncs{Full: 1, Partial: 1})
	} else {
		rig.SameData(t, c.origin, c.replicas...)
		rig.Converged(t, replica, c.nodes()...)
	}
	if replicaResumes {
		relayWant(t, "psyncd's sync_partial_ok", c.relay.Syncs().Partial, 1)
	}
}

// Valkey and Redis 8 replicas may ask for a second channel, which psyncd declines.
func TestVersionsSecondChannelFallsBack(t *testing.T) {
	t.Parallel()
	var config []string
	if v := rig.VersionOf(t, rig.ReplicaBinary(t)); v.Valkey && v.Major >= 8 {
		config = []string{"dual-channel-replication-enabled yes"}
	}
	c := newRelayChain(t).serve()
	replica, link := c.joinByLink(config...)
	c.origin.Churn(relayMiB)
	rig.SameData(t, c.origin, replica)
	relayWant(t, "the replica's connections", link.Accepted(), 1)
}

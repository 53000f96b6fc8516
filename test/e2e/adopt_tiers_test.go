package e2e

import (
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestTiersThatBothJoinShareOneFork(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, relayLargeBacklog)
	origin.Do("SET", "first", "in the snapshot")
	rig.StartReplica(t, origin.Addr).WaitLinkUp()
	// No replica answers at that address, so each tier joins and then needs the origin.
	sources := rig.Addr(t) + ",origin"
	parent := rig.StartPsyncd(t, origin.Addr, "--snapshot-from", sources)
	parent.WaitLinkUp()

	origin.Do("CONFIG", "SET", "rdb-key-save-delay", (2 * time.Second).Microseconds())
	first := rig.StartReplica(t, parent.Addr)
	rig.Until(t, "the fork for the parent", func() bool { return len(origin.Grep("Starting BGSAVE for SYNC")) == 2 })
	origin.Do("CONFIG", "SET", "rdb-key-save-delay", 0)
	origin.Churn(100 << 10)
	rig.Reached(t, origin.Offset(), parent)
	child := rig.StartPsyncd(t, parent.Addr, "--snapshot-from", sources)
	first.WaitLinkUp()

	rig.Converged(t, origin, parent, child, first, rig.StartReplica(t, child.Addr))
	relayWant(t, "the origin's sync_full, with its own replica's", origin.Syncs().Full, 2)
}

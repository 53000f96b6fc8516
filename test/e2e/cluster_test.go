package e2e

import (
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestClusterFailoverUnderWrites(t *testing.T) {
	t.Parallel()
	cluster := rig.StartCluster(t, 3, 1, rig.RedisOptions{})
	var (
		behind [3][]rig.Node
		loads  [3]*rig.Load
	)
	for i, fleetSize := range []int{3, 1, 1} {
		shard := cluster.Shards[i]
		// With this timeout, only the cluster can tell psyncd that a master hangs.
		relay := rig.StartPsyncd(t, cluster.URL(shard.Slot), "--repl-timeout", "1h")
		behind[i] = rig.Nodes(startFleet(t, relay.Addr, fleetSize), relay)
		loads[i] = rig.StartLoad(t, shard.Master, rig.Tagged(shard.Tag))
	}
	for i, shard := range cluster.Shards {
		loads[i].Advance(10)
		rig.Reached(t, shard.Master.Offset(), append(behind[i], shard.Replicas[0])...)
	}

	// The first shard's master dies, the second's hangs, the third's stays.
	for i, fail := range []func(*rig.Redis){(*rig.Redis).Kill, (*rig.Redis).Freeze} {
		heir := cluster.Shards[i].Replicas[0]
		fail(cluster.Shards[i].Master)
		heir.WaitInfo("role", "master")
		loads[i].Retarget(heir)
		loads[i].Advance(10)
		loads[i].Stop()
		rig.Converged(t, heir, behind[i]...)
		wantForks(t, heir, 0)
	}
	loads[2].Stop()
	rig.Converged(t, cluster.Shards[2].Master, behind[2]...)
	wantForks(t, cluster.Shards[2].Master, 2) // its own replica, and psyncd
}

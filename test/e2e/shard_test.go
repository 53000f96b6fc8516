package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func shardURL(cluster *rig.Cluster, slot int) string {
	return fmt.Sprintf("%sshard/%d", strings.TrimSuffix(cluster.URL(0), "0"), slot)
}

// giveSlot moves an empty slot.
func giveSlot(t *testing.T, slot int, from, to *rig.Redis) {
	t.Helper()
	to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Do("CLUSTER", "MYID"))
	to.Do("CLUSTER", "SETSLOT", slot, "NODE", to.Do("CLUSTER", "MYID"))
}

func waitSlots(relay *rig.Psyncd, slots string) {
	relay.WaitStatus("the slots "+slots, func(s status.Status) bool { return s.Upstream.Slots == slots })
}

func TestShardURLStaysThroughReshardingRestartAndFailover(t *testing.T) {
	t.Parallel()
	cluster := rig.StartCluster(t, 2, 1, rig.RedisOptions{})
	ours, other := cluster.Shards[0], cluster.Shards[1]
	ours.Master.Do("SET", ours.Tag, 1)
	other.Master.Do("SET", other.Tag, 1)
	relay, bySlot := rig.StartPsyncd(t, shardURL(cluster, 0)), rig.StartPsyncd(t, cluster.URL(0))
	replica := rig.StartReplica(t, relay.Addr)
	rig.Converged(t, ours.Master, relay, bySlot, replica)
	relayWantText(t, "check", wantRun(t, 0, "check", "--upstream", shardURL(cluster, 0)).Stdout,
		"slots: 0-8191", shardURL(cluster, 0), shardURL(cluster, 8192), "8192-16383")

	giveSlot(t, 0, ours.Master, other.Master)
	bySlot.WaitLog("the slot has moved to another shard")
	rig.Converged(t, other.Master, bySlot)
	waitSlots(relay, "1-8191")
	relayWantText(t, "status", wantRun(t, 0, "status", "--http", relay.HTTPAddr).Stdout, "1-8191")

	relayWant(t, "the exit code", relay.Stop(), 0)
	heir := ours.Replicas[0]
	rig.Converged(t, ours.Master, heir)
	heir.Do("CLUSTER", "FAILOVER", "TAKEOVER")
	ours.Master.WaitInfo("role", "slave")
	relay.Start()
	heir.Do("INCR", ours.Tag)
	rig.Converged(t, heir, relay, replica)
	relayWant(t, "the master", relay.Status().Upstream.Addr, heir.Addr)
	relayWant(t, "warnings of a move", len(relay.Grep("another shard")), 0)
	wantLoads(t, 1, replica)
}

func TestShardWithoutSlotsNeverGetsAnotherShardsData(t *testing.T) {
	t.Parallel()
	for _, migration := range []string{"yes", "no"} {
		t.Run("replica migration "+migration, func(t *testing.T) {
			t.Parallel()
			cluster := rig.StartCluster(t, 2, 0, rig.RedisOptions{Config: []string{"cluster-allow-replica-migration " + migration}})
			ours, other := cluster.Shards[0].Master, cluster.Shards[1]
			other.Master.Do("SET", other.Tag, 1)
			relay := rig.StartPsyncd(t, shardURL(cluster, 0))
			replica := rig.StartReplica(t, relay.Addr)
			rig.Converged(t, ours, relay, replica)

			var moves [][]any
			from, to := ours.Do("CLUSTER", "MYID"), other.Master.Do("CLUSTER", "MYID")
			moves = append(moves, []any{"CLUSTER", "SETSLOT", 0, "IMPORTING", from})
			for slot := range 8192 {
				moves = append(moves, []any{"CLUSTER", "SETSLOT", 8191 - slot, "NODE", to})
			}
			other.Master.Pipeline(moves...)
			relay.WaitLog("the shard has no slots left")
			if migration == "yes" {
				ours.WaitLinkUp()
			}
			relay.Restart()
			waitSlots(relay, "none")
			if migration == "yes" {
				relay.WaitStatus("the reason", func(s status.Status) bool { return strings.Contains(s.Upstream.LastError, "another shard") })
			} else {
				giveSlot(t, 5, other.Master, ours)
				waitSlots(relay, "5")
				rig.Converged(t, ours, relay, replica)
			}
			relayWant(t, "the replica's keys", replica.Do("DBSIZE"), any(int64(0)))
			wantLoads(t, 1, replica)
		})
	}
}

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// sentinelOffers reports whether a Sentinel names addr to clients that look for replicas.
func sentinelOffers(sentinel *rig.Redis, addr string) bool {
	return strings.Contains(fmt.Sprint(sentinel.Do("SENTINEL", "SLAVES", rig.MasterName)), "name "+addr+" ")
}

func sentinelsLogged(sentinels *rig.Sentinels, parts ...string) bool {
	return slices.ContainsFunc(sentinels.Nodes, func(s *rig.Redis) bool { return len(s.Grep(parts...)) > 0 })
}

func TestSentinelFailoverUnderWrites(t *testing.T) {
	t.Parallel()
	for name, byURL := range map[string]bool{"asks Sentinel": true, "reconfigured by Sentinel": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := rig.StartRedis(t)
			heir := rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: origin.Addr})
			relay := rig.StartPsyncd(t, origin.Addr)
			fleet := startFleet(t, relay.Addr, 3)
			rig.Converged(t, origin, rig.Nodes(fleet, relay, heir)...)
			sentinels := rig.StartSentinels(t, origin, 3, "sentinel failover-timeout "+rig.MasterName+" 30000")
			if byURL {
				relay.Upstream = sentinels.URL()
				relay.Restart()
			}
			load := rig.StartLoad(t, origin, rig.Counters)
			load.Advance(20)
			rig.Reached(t, origin.Offset(), rig.Nodes(fleet, relay, heir)...)

			origin.Kill()
			sentinels.WaitMaster(heir.Addr)
			load.Retarget(heir)
			load.Advance(20)
			rig.Until(t, "the failover to end", func() bool { return sentinelsLogged(sentinels, "+failover-end master") })
			if !sentinelsLogged(sentinels, "+slave-reconf-done", relay.Addr) || sentinelsLogged(sentinels, "+failover-end-for-timeout") {
				t.Error("the failover did not end by psyncd's reconfiguration")
			}
			load.Stop()
			rig.Converged(t, heir, rig.Nodes(fleet, relay)...)
			wantForks(t, heir, 0)
		})
	}
}

func TestSentinelURLLeavesAHungMaster(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "requirepass data", "masterauth data")
	heir := rig.StartRedisWith(t, rig.RedisOptions{
		Binary: rig.ServerBinary(t), Master: origin.Addr, Config: []string{"requirepass data", "masterauth data"},
	})
	heir.WaitLinkUp()
	sentinels := rig.StartSentinels(t, origin, 1, "requirepass watch")
	// Sentinel cannot reach the announced port, and the timeout never comes: only asking helps.
	relay := rig.StartPsyncd(t, sentinels.URL(), "--upstream-password", "data", "--sentinel-password", "watch",
		"--announce-port", fmt.Sprint(rig.Port(t)), "--repl-timeout", "1h")
	replica := rig.StartReplica(t, relay.Addr, "masterauth data")
	origin.Do("SET", "k", "old")
	rig.Converged(t, origin, heir, relay, replica)

	origin.Freeze()
	sentinels.WaitMaster(heir.Addr)
	heir.Do("SET", "k", "new")
	rig.Converged(t, heir, relay, replica)
	wantForks(t, heir, 0)

	// Losing every Sentinel does not cost the link.
	sentinels.Nodes[0].Kill()
	heir.Do("CLIENT", "KILL", "TYPE", "slave")
	heir.Do("SET", "k", "newer")
	rig.Converged(t, heir, relay, replica)
}

func TestSentinelNeverPromotesOrOffersPsyncd(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr)
	origin.Do("SET", "k", "v")
	rig.Converged(t, origin, relay)
	digest, offset := origin.Digest(), origin.Offset()
	sentinel := rig.StartSentinels(t, origin, 1).Nodes[0]
	if sentinel.Version.AtLeast(6, 2) {
		rig.Until(t, "Sentinel to hide psyncd", func() bool { return !sentinelOffers(sentinel, relay.Addr) })
	}

	origin.Kill()
	sentinel.WaitLog("-failover-abort-no-good-slave")
	if down := sentinel.Grep("+sdown slave"); len(down) > 0 {
		t.Errorf("Sentinel took psyncd for dead: %s", down)
	}
	if role := relay.Info()["role"]; role != "slave" {
		t.Errorf("psyncd's role is %s", role)
	}
	replica := rig.StartReplica(t, relay.Addr)
	rig.Reached(t, offset, replica)
	if replica.Digest() != digest {
		t.Error("a new replica did not get the dead origin's data")
	}
}

// The steps are those of docs/failover.md.
func TestMovingAReplicaThatSentinelKnows(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr)
	relay.WaitLinkUp()
	replica := rig.StartReplica(t, origin.Addr)
	rig.Converged(t, origin, relay, replica)
	sentinels := rig.StartSentinels(t, origin, 1, "sentinel failover-timeout "+rig.MasterName+" 180000")
	sentinel := sentinels.Nodes[0]
	if !sentinelOffers(sentinel, replica.Addr) {
		t.Fatal("Sentinel does not know the replica")
	}

	replica.ReplicaOf(relay.Addr)
	origin.WaitInfo("connected_slaves", "1")
	sentinel.Do("SENTINEL", "RESET", rig.MasterName)
	sentinels.WaitReplicas(1)

	if sentinelOffers(sentinel, replica.Addr) {
		t.Error("Sentinel still knows the replica, and will pull it back")
	}
	origin.Do("SET", "k", "v")
	rig.Converged(t, origin, relay, replica)
	wantLoads(t, 1, replica)
}

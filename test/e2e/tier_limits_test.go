package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func replicasInState(s status.Status, state string) int {
	n := 0
	for _, replica := range s.Replicas {
		if replica.State == state {
			n++
		}
	}
	return n
}

func TestSyncBandwidthSparesLiveReplicas(t *testing.T) {
	t.Parallel()
	// At this rate neither the snapshot nor the writes below would pass within the test's patience.
	const rate, size = 32 << 10, 8 << 20
	origin := rig.StartRedis(t)
	origin.Fill("data", size)
	relay := rig.StartPsyncd(t, origin.Addr)
	live := rig.StartReplica(t, relay.Addr)
	rig.Converged(t, origin, relay, live)
	relay.Flags = []string{"--sync-bandwidth", fmt.Sprint(rate)}
	start := time.Now()
	relay.Restart()
	origin.Do("INCR", "n")
	rig.Converged(t, origin, relay, live)

	startFleet(t, relay.Addr, 2)
	relay.WaitStatus("two transfers", func(s status.Status) bool { return replicasInState(s, status.ReplicaSnapshot) == 2 })
	origin.Churn(size)
	rig.Converged(t, origin, relay, live)

	s := relay.WaitStatus("the transfers to move", func(s status.Status) bool { return s.Counters.SnapshotOut > 2*rate })
	const burst = 1 << 20
	if limit := int64(time.Since(start).Seconds()*rate) + burst; s.Counters.SnapshotOut > limit {
		t.Errorf("%d bytes of snapshots were sent, the cap allows %d", s.Counters.SnapshotOut, limit)
	}
	wantLoads(t, 1, live)
}

func TestSyncBandwidthCoversCatchUp(t *testing.T) {
	t.Parallel()
	const rate, size = 4 << 20, 16 << 20
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr, "--sync-bandwidth", fmt.Sprint(rate))
	away := startRoamer(t, relay.Addr)
	rig.Converged(t, origin, relay, away.Redis)
	away.leave()
	origin.Churn(size)
	rig.Converged(t, origin, relay)

	start := time.Now()
	away.comeBack()
	rig.Converged(t, origin, away.Redis)
	// A slow machine can only make it take longer. Half is left for the burst and the live tail.
	if took, least := time.Since(start), size/2/rate*time.Second; took < least {
		t.Errorf("catching up took %s, the cap needs at least %s", took, least)
	}
	wantLoads(t, 1, away.Redis)
}

func TestMaxTransfersQueuesOnlyFullSyncs(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	origin.Fill("data", 24<<20) // more than the sockets hold
	relay := rig.StartPsyncd(t, origin.Addr, "--max-transfers", "1")
	away := startRoamer(t, relay.Addr)
	rig.Converged(t, origin, relay, away.Redis)
	away.leave()
	origin.Churn(1 << 20)

	slow := rig.NewLink(t, relay.Addr)
	slow.Slow(64 << 10)
	first := rig.StartReplica(t, slow.Addr)
	relay.WaitStatus("a transfer", func(s status.Status) bool { return replicasInState(s, status.ReplicaSnapshot) == 1 })
	queued := startFleet(t, relay.Addr, 2)
	relay.WaitStatus("a queue", func(s status.Status) bool { return replicasInState(s, status.ReplicaWaiting) == 2 })

	away.comeBack()
	rig.Converged(t, origin, away.Redis)
	if s := relay.Status(); replicasInState(s, status.ReplicaSnapshot) != 1 || replicasInState(s, status.ReplicaWaiting) != 2 {
		t.Errorf("want one transfer and two waiting, got %+v", s.Replicas)
	}

	first.Kill() // a broken transfer frees its slot, as a finished one does
	slow.Sever()
	rig.Converged(t, origin, rig.Nodes(queued)...)
	wantLoads(t, 1, append(queued, away.Redis)...)
	wantForks(t, origin, 1)
}

func TestSyncBandwidthSparesAReplicaAfterAShortBreak(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr)
	away := startRoamer(t, relay.Addr)
	rig.Converged(t, origin, relay, away.Redis)
	away.leave()
	origin.Do("SET", "missed", strings.Repeat("x", 32<<10))
	relay.Flags = []string{"--sync-bandwidth", "1"}
	relay.Restart()
	rig.Converged(t, origin, relay)

	away.comeBack()
	origin.Do("INCR", "n")
	rig.Converged(t, origin, away.Redis)
}

// What arrives during a catch-up must not pile up and then leave in one burst.
func TestSyncBandwidthLetsALaggardKeepPace(t *testing.T) {
	t.Parallel()
	const lag = 2 << 20
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr, "--sync-bandwidth", "4kb")
	away := startRoamer(t, relay.Addr)
	rig.Converged(t, origin, relay, away.Redis)
	away.leave()
	origin.Churn(lag)
	rig.Converged(t, origin, relay)
	behind := origin.Offset() - away.Offset()

	away.comeBack()
	away.WaitLinkUp()
	origin.Churn(2 * lag)
	rig.Converged(t, origin, relay)
	rig.Until(t, "the lag to be back where it was", func() bool { return origin.Offset()-away.Offset() <= behind })
	if left := origin.Offset() - away.Offset(); left < lag/4 {
		t.Errorf("only %d of %d bytes of lag are left, which the cap does not allow", left, behind)
	}
}

package e2e

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// awaitRefresh returns the snapshot that PSYNCD REFRESH brings.
func (h pairHalf) awaitRefresh(t *testing.T, origin *rig.Redis) *status.Snapshot {
	origin.Churn(1000)
	end := origin.Offset()
	rig.Reached(t, end, h)
	h.Do("PSYNCD", "REFRESH")
	return h.WaitStatus("a newer snapshot", func(s status.Status) bool { return s.Snapshot != nil && s.Snapshot.Offset >= end }).Snapshot
}

func TestPeerThatStreamsFromUsStillGivesItsReplicasSnapshot(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, relayLargeBacklog)
	a, b := startPeerPair(t, origin, "--snapshot-from", "replicas,origin")
	b.replica.Kill()
	a.path.Sever()
	a.waitVia(b.Addr)
	relayWant(t, "the source of b's snapshot", b.awaitRefresh(t, origin).Source, a.Addr)
	relayWant(t, "the source of a's snapshot", a.Status().Snapshot.Source, a.replica.Addr)
	relayWant(t, "the origin's sync_full", origin.Syncs().Full, 1)
}

func TestPeerEndsItsReplicasRestForOneWhoWaitsHere(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, relayLargeBacklog)
	a, b := startPeerPair(t, origin, "--snapshot-from", "replicas,origin", "--max-replay", "1mb")
	b.replica.Kill()
	// A slow save earns a rest that outlasts the following steps.
	a.replica.Do("CONFIG", "SET", "rdb-key-save-delay", time.Second.Microseconds())
	a.awaitRefresh(t, origin)
	a.replica.Do("CONFIG", "SET", "rdb-key-save-delay", 0)
	origin.Churn(2 * relayMiB)
	rig.Converged(t, origin, a, b)
	rig.Converged(t, origin, rig.StartReplica(t, b.Addr))
	relayWant(t, "the origin's sync_full", origin.Syncs().Full, 1)
}

func TestPeerOnTheOldMasterIsNotFollowedAfterARestart(t *testing.T) {
	t.Parallel()
	old := rig.StartRedis(t, relayLargeBacklog)
	a, b := startPeerPair(t, old)
	host, port, err := net.SplitHostPort(rig.Addr(t))
	if err != nil {
		t.Fatal(err)
	}
	a.Do("REPLICAOF", host, port)
	a.WaitLinkDown()
	a.Restart()
	old.Churn(1000)
	rig.Converged(t, old, b)
	rig.Holds(t, 2*time.Second, "it to wait for the new master", func() error {
		if s := a.Status(); s.Upstream.State == status.LinkUp {
			return fmt.Errorf("it streams via %q", s.Upstream.Via)
		}
		return nil
	})
}

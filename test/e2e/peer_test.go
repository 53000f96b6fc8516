package e2e

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// pairHalf is one psyncd of a pair, with its own path to the origin and one replica.
type pairHalf struct {
	*rig.Psyncd
	path    *rig.Link
	replica *rig.Redis
}

// startPeerPair starts two psyncd with the same list of peers, one after the other.
func startPeerPair(t *testing.T, origin *rig.Redis, flags ...string) (a, b pairHalf) {
	t.Helper()
	origin.Do("SET", "first", "in the snapshot")
	for _, half := range []*pairHalf{&a, &b} {
		half.path = rig.NewLink(t, origin.Addr)
		half.Psyncd = rig.NewPsyncd(t, rig.PsyncdOptions{Upstream: half.path.Addr, Flags: flags})
	}
	for _, half := range []*pairHalf{&a, &b} {
		half.Flags = append(half.Flags, "--peer", a.Addr, "--peer", b.Addr)
		half.Start()
		half.waitVia("")
		half.replica = rig.StartReplica(t, half.Addr)
		half.replica.WaitLinkUp()
	}
	return a, b
}

func (h pairHalf) waitVia(peer string) {
	h.WaitStatus("the stream to come via "+peer, func(s status.Status) bool { return s.Upstream.State == status.LinkUp && s.Upstream.Via == peer })
}

func wantNoResync(t *testing.T, halves ...pairHalf) {
	t.Helper()
	for _, half := range halves {
		relayWant(t, "full syncs of the replica of "+half.Addr, len(half.replica.Grep("Full resync from")), 1)
	}
}

func TestPeerFillsWhatTheOriginsBacklogHasLost(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, relaySmallBacklog)
	a, b := startPeerPair(t, origin)
	load := rig.StartLoad(t, origin, rig.Counters)
	for _, half := range []pairHalf{a, b} {
		half.Kill()
		origin.Churn(2 * relayMiB)
		// Killed again while it fetches the gap.
		awaitTurn := half.ExpectLog("streaming from the peer", "may no longer hold")
		half.Start()
		awaitTurn()
		half.Kill()
		origin.Churn(relayMiB)
		half.Start()
		rig.Reached(t, origin.Offset(), half, half.replica)
		half.waitVia("")
	}
	load.Stop()
	rig.Converged(t, origin, a, b, a.replica, b.replica)
	relayWant(t, "the origin's sync_full", origin.Syncs().Full, 1)
	wantNoResync(t, a, b)
}

func TestPeerRelaysWhileOurOwnPathIsDown(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, relaySmallBacklog)
	a, b := startPeerPair(t, origin)
	load := rig.StartLoad(t, origin, rig.Counters)
	for _, fault := range []func(){b.path.Sever, b.path.BlackHole} {
		fault()
		b.waitVia(a.Addr)
		origin.Churn(relayMiB)
		rig.Reached(t, origin.Offset(), b, b.replica)
		b.WaitStatus("it to be current", func(s status.Status) bool { return s.Staleness < 2 })
		b.path.Heal()
		b.waitVia("")
	}
	load.Stop()
	rig.Converged(t, origin, a, b, a.replica, b.replica)
	relayWant(t, "the origin's sync_full", origin.Syncs().Full, 1)
	wantNoResync(t, a, b)
}

func TestPeerThatHasMovedPastUsIsOnlyForALongOutage(t *testing.T) {
	t.Parallel()
	for name, long := range map[string]bool{"short": false, "long": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := rig.StartRedis(t, relayLargeBacklog, pingEachSecond)
			a, b := startPeerPair(t, origin)
			relayWant(t, "the source of b's first snapshot", b.Status().Snapshot.Source, a.Addr)
			b.Stop()
			a.Stop()
			origin.Churn(1000)
			a.Dir, a.Flags = filepath.Join(t.TempDir(), "new"), nil
			a.Start()
			rig.Converged(t, origin, a)
			forks := origin.Syncs().Full

			if b.path.Sever(); long {
				b.Flags = append(b.Flags, "--repl-timeout", "5s")
				b.Start()
				b.waitVia(a.Addr)
			} else {
				failed := b.ExpectLog("cannot sync with the upstream")
				b.Start()
				failed()
				b.path.Heal()
			}
			origin.Churn(1000)
			rig.Converged(t, origin, b, b.replica)
			if relayWant(t, "the origin's sync_full", origin.Syncs().Full, forks); !long {
				wantNoResync(t, b)
			}
		})
	}
}

func TestPeersThatBothLoseTheOriginDoNotVouchForEachOther(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, relayLargeBacklog)
	a, b := startPeerPair(t, origin)
	b.path.Sever()
	b.waitVia(a.Addr)
	origin.Churn(1000)
	rig.Converged(t, origin, a, b)

	a.path.Sever()
	a.WaitLinkDown()
	cut := time.Now()
	b.WaitLinkDown()
	rig.Holds(t, 3*time.Second, "both to stay down and grow stale", func() error {
		for _, half := range []pairHalf{a, b} {
			if since, s := time.Since(cut), half.Status(); s.Upstream.State == status.LinkUp || s.Stale() < since {
				return fmt.Errorf("%s after the cut, %s is %s stale: %+v", since, half.Addr, s.Stale(), s.Upstream)
			}
		}
		return nil
	})

	origin.Churn(1000)
	b.path.Heal()
	a.waitVia(b.Addr)
	rig.Converged(t, origin, a, b, a.replica, b.replica)
	wantNoResync(t, a, b)
}

func TestPeerOnAnAbandonedBranchIsNotFollowed(t *testing.T) {
	t.Parallel()
	old := rig.StartRedis(t, relayLargeBacklog)
	a, b := startPeerPair(t, old)
	heir := rig.StartReplica(t, old.Addr)
	rig.Converged(t, old, a, b, heir)
	heir.Promote()
	a.path.Retarget(heir.Addr)
	a.path.Cut()
	heir.Do("SET", "branch", "surviving")
	rig.Converged(t, heir, a, a.replica)

	// The old master lives on, and b with it.
	old.Churn(relayMiB)
	rig.Converged(t, old, b)
	a.path.Sever()
	a.WaitLinkDown()
	want := heir.Position().ID
	rig.Holds(t, 2*time.Second, "it to stay on the surviving branch", func() error {
		if s := a.Status(); s.Backlog.ID != want || s.Upstream.Via != "" {
			return fmt.Errorf("it has %s via %q", s.Backlog.ID, s.Upstream.Via)
		}
		return nil
	})
	a.path.Heal()
	rig.Converged(t, heir, a, a.replica)
}

func TestPeerTakesASnapshotFromItsReplicaForUs(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, relayLargeBacklog)
	origin.Do("SET", "first", "in the snapshot")
	source := rig.Addr(t)
	toSource := rig.NewLink(t, source)
	a := rig.StartPsyncd(t, origin.Addr, "--snapshot-from", "origin,"+toSource.Addr)
	replica := rig.StartReplica(t, a.Addr)
	toSource.Retarget(replica.Addr)
	replica.WaitLinkUp()
	b := rig.StartPsyncd(t, origin.Addr, "--peer", a.Addr, "--max-replay", "1mb")
	b.WaitLinkUp()

	origin.Churn(2 * relayMiB)
	rig.Converged(t, origin, a, b, replica)
	rig.Converged(t, origin, rig.StartReplica(t, b.Addr))
	relayWant(t, "the source of b's snapshot", b.Status().Snapshot.Source, a.Addr)
	relayWant(t, "the origin's sync_full", origin.Syncs().Full, 1)
}

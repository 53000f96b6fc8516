package e2e

import (
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// filledChain is an origin with 2 MiB of data, a psyncd and a replica, all in step.
func filledChain(t *testing.T, flags ...string) (origin *rig.Redis, relay *rig.Psyncd, replica *rig.Redis) {
	t.Helper()
	origin = rig.StartRedis(t, withoutPings)
	origin.Fill("data", 2<<20)
	relay = rig.StartPsyncd(t, origin.Addr, flags...)
	replica = rig.StartReplica(t, relay.Addr)
	rig.Converged(t, origin, relay, replica)
	return origin, relay, replica
}

func awaitHeld(relay *rig.Psyncd) {
	relay.WaitStatus("the hold", func(s status.Status) bool { return s.Upstream.State == status.LinkHeld })
}

func TestEmptyOriginIsFollowedByDefault(t *testing.T) {
	t.Parallel()
	origin, relay, replica := filledChain(t)
	origin.RestartEmpty()
	origin.Do("SET", "fresh", "start")
	rig.Converged(t, origin, relay, replica)
	wantForks(t, origin, 1)
	if n := relay.Status().Disk.Previous; n != 1 {
		t.Errorf("%d previous histories on disk, want 1", n)
	}
}

func TestUnrelatedHistoryCountsOnlyOnceItsSnapshotIsWhole(t *testing.T) {
	t.Parallel()
	origin, relay, replica := filledChain(t)
	stranger := rig.StartRedis(t)
	stranger.Fill("other", 2<<20)
	link := rig.NewLink(t, stranger.Addr)
	trap := link.After(1<<20, link.Sever)
	repoint(t, relay, link.Addr)
	trap.Wait()

	late := rig.StartReplica(t, relay.Addr)
	rig.Converged(t, origin, replica, late)
	link.Heal()
	rig.Converged(t, stranger, relay, replica, late)
}

func TestEmptyOriginIsHeldUntilAccepted(t *testing.T) {
	t.Parallel()
	origin, relay, replica := filledChain(t, "--on-empty-origin", "hold")
	if err := relay.Client.Do(t.Context(), "PSYNCD", "ACCEPT").Err(); err == nil {
		t.Error("ACCEPT succeeds with nothing to accept")
	}
	digest, offset := origin.Digest(), relay.Status().Backlog.End
	origin.RestartEmpty()
	awaitHeld(relay)
	forks := origin.Syncs().Full
	if forks > 1 {
		t.Errorf("the empty origin forked %d times", forks)
	}
	if got := relay.Metrics().Sum("psyncd_upstream_state", `"held"`); got != 1 {
		t.Errorf("the metric for the hold is %v, want 1", got)
	}

	// Neither a restart, nor a new replica, nor a refresh ends it or makes the origin fork.
	relay.Kill()
	relay.Start()
	awaitHeld(relay)
	_ = relay.Client.Do(t.Context(), "PSYNCD", "REFRESH").Err()
	late := rig.StartReplica(t, relay.Addr)
	for _, r := range []*rig.Redis{replica, late} {
		rig.Reached(t, offset, r)
		if r.Digest() != digest {
			t.Errorf("%s does not have the old data", r)
		}
	}
	wantForks(t, origin, forks)

	origin.Do("SET", "fresh", "start")
	relay.Do("PSYNCD", "ACCEPT")
	rig.Converged(t, origin, relay, replica, late)

	// One ACCEPT is good for one history.
	origin.Fill("again", 2<<20)
	rig.Converged(t, origin, relay)
	origin.RestartEmpty()
	awaitHeld(relay)
}

func TestHoldEndsWithAMasterOfOurHistory(t *testing.T) {
	t.Parallel()
	origin, relay, replica := filledChain(t, "--on-empty-origin", "hold")
	heir := startHeir(t, origin)
	rig.Converged(t, origin, heir.Redis, relay, replica)
	heir.leave()

	small := rig.StartRedis(t)
	small.Do("SET", "a few", "keys")
	repoint(t, relay, small.Addr)
	awaitHeld(relay)

	heir.Promote()
	heir.Do("SET", "rescued", "yes")
	repoint(t, relay, heir.Addr)
	rig.Converged(t, heir.Redis, relay, replica)
	wantForks(t, heir.Redis, 0)
	wantLoads(t, 1, replica)
}

func TestHoldEndsWhenTheOriginIsRestoredFromAReplica(t *testing.T) {
	t.Parallel()
	origin, relay, replica := filledChain(t, "--on-empty-origin", "hold")
	origin.RestartEmpty()
	awaitHeld(relay)

	origin.ReplicaOf(replica.Addr)
	origin.WaitLinkUp()
	origin.Promote()
	origin.Do("SET", "restored", "yes")
	rig.Converged(t, origin, relay, replica)
	wantLoads(t, 1, replica)
}

func TestHoldLetsALargeHistoryAndFlushAllPass(t *testing.T) {
	t.Parallel()
	_, relay, replica := filledChain(t, "--on-empty-origin", "hold")
	stranger := rig.StartRedis(t)
	stranger.Fill("other", 2<<20)
	repoint(t, relay, stranger.Addr)
	rig.Converged(t, stranger, relay, replica)

	stranger.Do("FLUSHALL")
	rig.Converged(t, stranger, relay, replica)
	refreshNow(t, relay) // an empty snapshot of our own history is no reason to hold
	stranger.Do("SET", "k", "v")
	rig.Converged(t, stranger, relay, replica, rig.StartReplica(t, relay.Addr))
}

// Here the data is all in the backlog, and the stored snapshot is itself empty.
func TestHoldProtectsDataWrittenAfterTheSnapshot(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr, "--on-empty-origin", "hold")
	relay.WaitLinkUp()
	origin.Fill("data", 2<<20)
	rig.Converged(t, origin, relay)
	digest := origin.Digest()
	origin.RestartEmpty()
	awaitHeld(relay)
	replica := rig.StartReplica(t, relay.Addr)
	rig.Until(t, "the old data on a new replica", func() bool {
		got, _ := replica.TryDigest()
		return got == digest
	})
}

// A sync from disk leaves a dump behind, even on an origin that never saves.
func TestHoldStopsAnOriginThatRestartsFromAnEarlyDump(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "repl-diskless-sync no")
	relay := rig.StartPsyncd(t, origin.Addr, "--on-empty-origin", "hold")
	replica := rig.StartReplica(t, relay.Addr)
	replica.WaitLinkUp()
	origin.Fill("data", 2<<20)
	rig.Converged(t, origin, relay, replica)
	digest := origin.Digest()

	origin.Kill()
	origin.Start()
	awaitHeld(relay)
	relayWant(t, "the replica's digest", replica.Digest(), digest)
	relay.Do("PSYNCD", "ACCEPT")
	origin.Do("SET", "fresh", "start")
	rig.Converged(t, origin, relay, replica)
}

package e2e

import (
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func stackTiers(t *testing.T, origin *rig.Redis, flags ...string) (top, middle, bottom *rig.Psyncd) {
	t.Helper()
	top = rig.StartPsyncd(t, origin.Addr, flags...)
	middle = rig.StartPsyncd(t, top.Addr, flags...)
	return top, middle, rig.StartPsyncd(t, middle.Addr, flags...)
}

func TestThreeTiersCarryAFailoverAndAcks(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	top, middle, bottom := stackTiers(t, origin, "--ack", "replicas:1")
	replica := rig.StartReplica(t, bottom.Addr)
	wantAcksOnDemand(t, origin)
	if tier := bottom.Status().Upstream.Tier; tier != 3 {
		t.Errorf("the bottom is tier %d, want 3", tier)
	}

	heir := startHeir(t, origin)
	rig.Converged(t, origin, heir.Redis, replica)
	origin.Kill()
	heir.Promote()
	repoint(t, top, heir.Addr)
	wantAcked(t, heir.Redis)
	replica.Freeze()
	wantNotAcked(t, heir.Redis)
	replica.Thaw()
	rig.Converged(t, heir.Redis, top, middle, bottom, replica)
	wantForks(t, heir.Redis, 0)
	wantLoads(t, 1, replica)
}

func TestThreeTiersRewind(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	top, middle, bottom := stackTiers(t, origin, "--ack", "replicas:1")
	f := forkHistory(t, origin, bottom)
	f.past.Freeze()
	f.failOver()
	repoint(t, top, f.heir.Addr)
	rig.Converged(t, f.heir.Redis, top, middle, bottom)
	// The frozen replica has acknowledged a higher offset, but of other bytes.
	wantNotAcked(t, f.heir.Redis)
	f.past.Thaw()
	wantAcked(t, f.heir.Redis)

	f.settle(t, top, middle, bottom)
	wantForks(t, f.heir.Redis, 0)
	for _, tier := range []*rig.Psyncd{top, middle, bottom} {
		if syncs := tier.Status().Counters.UpstreamSyncs; rig.Count(syncs, status.KindRewind) != 1 || rig.Count(syncs, status.KindFull) != 1 {
			t.Errorf("%s had %+v, want its first full sync and one rewind", tier, syncs)
		}
	}
}

// A stock master remembers one earlier id; a psyncd tells its children all of them.
func TestTierRewindsAfterMissingTwoFailovers(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	parent := rig.StartPsyncd(t, origin.Addr)
	link := rig.NewLink(t, parent.Addr)
	child := rig.StartPsyncd(t, link.Addr)
	f := forkHistory(t, origin, child)
	link.Sever()
	f.failOver()
	repoint(t, parent, f.heir.Addr)
	rig.Converged(t, f.heir.Redis, parent)
	f.heir.ReplicaOf(origin.Addr)
	f.heir.Promote()

	rig.Converged(t, f.heir.Redis, parent)
	link.Heal()
	f.settle(t, parent, child)
	if full := parent.Syncs().Full; full != 1 {
		t.Errorf("the parent served %d full syncs, want only the first", full)
	}
}

func TestChildRefreshIsMetFromTheParentsStore(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	parent := rig.StartPsyncd(t, origin.Addr)
	child := rig.StartPsyncd(t, parent.Addr, "--max-replay", "1mb")
	child.WaitLinkUp()
	origin.Churn(2 << 20)
	rig.Converged(t, origin, parent, child)
	stored := refreshNow(t, parent)
	origin.Do("INCR", "n")
	rig.Converged(t, origin, parent, child)

	rig.Converged(t, origin, rig.StartReplica(t, child.Addr))
	if got := child.Status().Snapshot.Offset; got != stored.Offset {
		t.Errorf("the child's snapshot is at %d, want the parent's at %d", got, stored.Offset)
	}
	wantForks(t, origin, 2)

	// The operator's wish does travel up when the parent has nothing newer.
	refreshNow(t, child)
	wantForks(t, origin, 3)
}

func TestLoopOfTiersIsRefused(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	top, middle, bottom := stackTiers(t, origin)
	replica := rig.StartReplica(t, bottom.Addr)
	for _, below := range []*rig.Psyncd{bottom, top} {
		origin.Do("INCR", "n")
		rig.Converged(t, origin, top, middle, bottom, replica)
		repoint(t, top, below.Addr)
		s := top.WaitStatus("the loop to be seen", func(s status.Status) bool {
			return s.Upstream.Addr == below.Addr && strings.Contains(s.Upstream.LastError, "loop")
		})
		if s.Upstream.State == status.LinkUp {
			t.Error("the link is up in a loop")
		}
		repoint(t, top, origin.Addr)
	}
	origin.Do("INCR", "n")
	rig.Converged(t, origin, top, middle, bottom, replica)
	wantForks(t, origin, 1)
	wantLoads(t, 1, replica)
}

func TestCompressionBetweenTiers(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	text := strings.Repeat("compressible ", size/13)
	origin := rig.StartRedis(t, withoutPings, "rdbcompression no")
	origin.Do("SET", "in the snapshot", text)
	parent := rig.StartPsyncd(t, origin.Addr, "--upstream-compression", "zstd")
	link := rig.NewLink(t, parent.Addr)
	child := rig.StartPsyncd(t, link.Addr, "--upstream-compression", "zstd", "--ack", "replicas:1")
	stock, replica := rig.StartReplica(t, parent.Addr), rig.StartReplica(t, child.Addr)
	child.WaitLinkUp()
	origin.Do("SET", "in the stream", text)
	rig.Converged(t, origin, parent, child, stock, replica)
	if parent.Status().Upstream.Compressed || !child.Status().Upstream.Compressed {
		t.Error("only the link between two psyncd should be compressed")
	}

	// Nothing follows this command to push it out.
	origin.Do("INCR", "lone")
	rig.Reached(t, origin.Offset(), replica)

	link.Sever()
	origin.Do("SET", "in the backlog", text)
	link.Heal()
	rig.Converged(t, origin, child, replica)
	refreshNow(t, child)
	rig.Converged(t, origin, rig.StartReplica(t, child.Addr))
	if got := link.BytesDown(); got > size/10 {
		t.Errorf("%d bytes crossed the link, for values of %d bytes each", got, size)
	}
	wantLoads(t, 1, replica)
}

func TestRestartAboveSparesAChildsSnapshot(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	origin.Fill("data", 24<<20) // more than the sockets hold
	top := rig.StartPsyncd(t, origin.Addr)
	middle := rig.StartPsyncd(t, top.Addr)
	rig.Converged(t, origin, top, middle)
	link := rig.NewLink(t, middle.Addr)
	link.Slow(8 << 10)
	bottom := rig.StartPsyncd(t, link.Addr)
	middle.WaitStatus("a transfer", func(s status.Status) bool {
		return replicasInState(s, status.ReplicaSnapshot) == 1
	})

	top.Restart()
	origin.Do("INCR", "n")
	rig.Converged(t, origin, top, middle)
	link.Heal()
	middle.WaitLog("chain_changed")
	origin.Do("INCR", "n")
	rig.Converged(t, origin, bottom)
	relayWant(t, "the middle's syncs", middle.Syncs(), rig.Syncs{Full: 1, Partial: 1})
}

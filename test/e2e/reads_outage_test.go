package e2e

import (
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestReadsGoOnWhileLinksAreKeptDown(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, pingEachSecond)
	cable := rig.NewLink(t, origin.Addr)
	top := startReadTier(t, cable.Addr)
	child := rig.StartPsyncd(t, top.Addr)
	own, below := rig.StartReplica(t, top.Addr), rig.StartReplica(t, child.Addr)
	strict := rig.StartReplica(t, top.Addr, "slave-serve-stale-data no")
	origin.Do("SET", "k", "v")
	top.waitOffers(own, below, strict)
	top.Do("PSYNCD", "DRAIN", below.Addr)
	top.Do("PSYNCD", "DRAIN", strict.Addr)
	conn := top.reader()
	wantAnsweredBy(t, conn, own)
	top.Do("PSYNCD", "UNDRAIN", below.Addr)
	top.Do("PSYNCD", "UNDRAIN", strict.Addr)

	awaitRefusal := map[*rig.Redis]func(){}
	for _, replica := range []*rig.Redis{own, below, strict} {
		awaitRefusal[replica] = replica.ExpectLog("NOMASTERLINK")
	}
	cable.Sever()
	child.WaitStatus("the path to go down", func(s status.Status) bool { return s.Upstream.Path == "down" })
	for _, replica := range []*rig.Redis{own, below, strict} {
		replica.Do("CONFIG", "SET", "repl-timeout", "1")
	}
	for _, replica := range []*rig.Redis{own, below, strict} {
		awaitRefusal[replica]()
		replica.Do("CONFIG", "SET", "repl-timeout", "60")
	}
	top.waitReason(strict.Addr, status.OfferRefusing)
	top.waitOffers(own, below)
	rig.Holds(t, 6*time.Second, "the offer", func() error { return top.offers(own, below) })
	wantAnsweredBy(t, conn, own)

	top.Restart()
	top.waitReason(strict.Addr, status.OfferRefusing)
	top.waitOffers(own, below)
	if got, err := top.reader().Get(t.Context(), "k").Result(); got != "v" {
		t.Fatalf("read %q with error %v", got, err)
	}
	below.Promote()
	top.waitOffers(own)
	conn = top.reader()
	wantAnsweredBy(t, conn, own)

	origin.Do("SET", "k", "later")
	cable.Heal()
	rig.Converged(t, origin, own, strict)
	top.waitOffers(own, strict)
	wantAnsweredBy(t, conn, own)
}

func TestAReplicaWithItsOwnPasswordOutlastsAnOutageUntilItDies(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, pingEachSecond)
	tier := startReadTier(t, origin.Addr)
	replica := rig.StartReplica(t, tier.Addr, "requirepass own")
	tier.waitOffers(replica)
	awaitRefusal := replica.ExpectLog("NOMASTERLINK")
	origin.Kill()
	tier.Restart()
	awaitRefusal()
	tier.waitOffers(replica)
	replica.Kill()
	tier.waitOffers()
}

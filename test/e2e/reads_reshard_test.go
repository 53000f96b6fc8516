package e2e

import (
	"context"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestAReplicaStoppedBeforeADeletedSlotIsNotOffered(t *testing.T) {
	t.Parallel()
	origin := rig.StartScript(t, rig.ScriptOptions{Info: []string{"cluster_enabled:1"}})
	origin.Do("SET {b}k 1")
	tier := startReadTier(t, origin.Addr)
	replica := rig.StartReplica(t, tier.Addr)
	tier.waitOffers(replica)
	conn := tier.reader()
	wantAnsweredBy(t, conn, replica)

	// Without a newer snapshot, it stays linked to psyncd and keeps the deleted key.
	origin.EditSnapshots(func(string, []byte) []byte { return nil })
	origin.Play([]string{trimB}, "DEL {b}k")
	tier.waitReason(replica.Addr, status.OfferSyncing)
	waitHungUp(t, conn)
	wantErrorWith(t, tier.reader().Get(context.Background(), "{b}k").Err(), "no current replica")
}

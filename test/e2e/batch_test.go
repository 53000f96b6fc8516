package e2e

import (
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestBatchWindowKeepsTheDataAndNeverHoldsUpAWait(t *testing.T) {
	t.Parallel()
	// So long a window that the WAITs would outlast the test if a GETACK sat in it.
	c := newRelayChain(t).serve("--batch-window", "900ms", "--ack", "replicas:1")
	c.join()
	c.join()
	load := rig.StartLoad(t, c.origin, rig.Mixed)
	wantAcksOnDemand(t, c.origin)
	c.uplink.Cut()
	load.Advance(20)
	load.Stop()
	c.converge()
	c.wantFull(1, 2)
}

package e2e

import (
	"fmt"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func (c *relayChain) wantDiskUse(budget int64) {
	c.t.Helper()
	used, err := c.relay.DiskUse()
	relayMust(c.t, err)
	if used > budget {
		c.t.Fatalf("the store holds %d bytes, over its budget of %d", used, budget)
	}
}

func TestStoreStaysInItsBudgetAndDropsTheLaggard(t *testing.T) {
	t.Parallel()
	const budget = 16 * relayMiB
	c := newRelayChain(t)
	c.origin.Fill("seed:", relayMiB)
	c.serve("--max-disk", "16mb", "--repl-timeout", "10m")
	healthy, frozen := c.join(), c.join()
	c.origin.Churn(1000)
	c.converge()

	frozen.Freeze()
	for range 5 * budget / relayMiB {
		c.origin.Churn(relayMiB)
		rig.Reached(t, c.origin.Offset(), c.relay, healthy)
		c.wantDiskUse(budget)
	}
	relayWant(t, "who was dropped", c.waitDecision(status.SideDownstream, status.KindDropped).Peer, frozen.Addr)
	relayWant(t, "drops", c.relay.Metrics().Sum("psyncd_dropped_replicas_total"), 1)
	c.wantFull(1, 2)

	frozen.Thaw()
	c.converge()
	c.wantFull(2, 3)
	c.wantDiskUse(budget)
}

func TestStoreTooSmallForTheSnapshotSaysSoOnce(t *testing.T) {
	t.Parallel()
	for _, diskless := range []string{"no", "yes"} {
		t.Run("diskless="+diskless, func(t *testing.T) {
			t.Parallel()
			const budget, dataset = 4 * relayMiB, 12 * relayMiB
			c := newRelayChain(t, "repl-diskless-sync "+diskless)
			c.origin.Fill("seed:", dataset)
			c.relay = rig.StartPsyncd(t, c.uplink.Addr, "--max-disk", "4mb")
			c.add(c.relay.Addr)

			message := c.waitUpstreamError("--max-disk")
			relayWantText(t, "the budget", message, strconv.Itoa(budget))
			if !regexp.MustCompile(`\b12\d{6}\b`).MatchString(message) {
				t.Errorf("the snapshot's size of about %d is not in %q", dataset, message)
			}
			rig.Holds(t, 6*time.Second, "sparing the origin", func() error {
				c.wantDiskUse(budget)
				if forks := c.origin.Syncs().Full; forks != 1 {
					return fmt.Errorf("it forked %d times", forks)
				}
				return nil
			})

			c.relay.Flags = []string{"--max-disk", "64mb"}
			c.relay.Restart()
			c.converge()
			c.wantFull(2, 1)
		})
	}
}

func TestStoreTooSmallTriesAgainOnceTheOriginHasShrunk(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	c.origin.Fill("seed:", 12*relayMiB)
	c.relay = rig.StartPsyncd(t, c.uplink.Addr, "--max-disk", "4mb")
	c.add(c.relay.Addr)
	c.waitUpstreamError("--max-disk")
	c.origin.Do("FLUSHALL")
	c.origin.Do("SET", "small", "now")
	c.converge()
	c.wantFull(2, 1)
}

package e2e

import (
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// bulkyTransaction adds one unit of about that size to the stream, and little to the dataset.
func bulkyTransaction(origin *rig.Redis, size int) {
	value := strings.Repeat("x", 32<<10)
	commands := [][]any{{"MULTI"}}
	for range size / len(value) {
		commands = append(commands, []any{"SET", "part", value}, []any{"INCR", "counter"})
	}
	origin.Pipeline(append(commands, []any{"EXEC"})...)
}

func TestATransactionThatNeedsMostOfTheBudgetCostsNoFork(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve("--max-disk", "8mb")
	c.join()
	c.origin.Churn(3 * relayMiB)
	c.converge()
	bulkyTransaction(c.origin, 6*relayMiB)
	c.converge()
	c.wantFull(1, 1)
	c.wantDiskUse(8 * relayMiB)
}

func TestATransactionThatOutgrowsTheBudgetIsPassedByOneFullSync(t *testing.T) {
	t.Parallel()
	// With this backlog the origin would offer the same transaction for ever.
	c := newRelayChain(t, relayLargeBacklog).serve("--max-disk", "4mb")
	c.join()
	bulkyTransaction(c.origin, 10*relayMiB)
	c.converge()
	c.relay.WaitLog(`"reason":"command_too_large"`)
	wantForks(t, c.origin, 2)
}

func TestAChildPassesATransactionThatOutgrowsItsBudget(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	child := rig.StartPsyncd(t, c.relay.Addr, "--max-disk", "4mb")
	child.WaitLinkUp()
	replica := c.add(child.Addr)
	replica.WaitLinkUp()
	bulkyTransaction(c.origin, 10*relayMiB)
	c.origin.Do("INCR", "counter")
	c.converge()
	c.origin.Do("INCR", "counter")
	c.converge()
	wantForks(t, c.origin, 2)
	relayWant(t, "the child's full syncs for it", len(child.Grep(`"reason":"command_too_large"`)), 1)
}

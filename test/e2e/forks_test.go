package e2e

import (
	"context"
	"path/filepath"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestBackupsInALoopLetTheOriginRest(t *testing.T) {
	t.Parallel()
	const backups, leastRest = 3, 2 * time.Second
	c := newRelayChain(t).serve()
	began := time.Now()
	for range backups {
		c.origin.Do("INCR", "counter")
		if result := c.cli("--rdb", filepath.Join(t.TempDir(), "backup.rdb")); result.Code != 0 {
			t.Fatalf("redis-cli --rdb: %+v", result)
		}
	}
	// A slow machine only lengthens this.
	if took := time.Since(began); took < (backups-1)*leastRest {
		t.Errorf("%d forks came within %v", backups, took)
	}
	wantForks(t, c.origin, 1+backups)
}

func TestAFlappingLinkCostsNoFork(t *testing.T) {
	t.Parallel()
	const cuts = 20
	c := newRelayChain(t).serve()
	c.join()
	c.origin.Churn(1000)
	c.catchUp()
	for range cuts {
		c.uplink.Cut()
		c.origin.Churn(100 << 10)
		rig.Reached(t, c.origin.Offset(), c.relay)
	}
	c.converge()
	c.wantFull(1, 1)
	// A backoff that grew with each cut would have reached a second by now.
	relayWant(t, "redials without a pause", len(c.relay.Grep("upstream link lost", `"retry_in":"0s"`)), cuts)
}

func TestAStuckSourceDoesNotHoldUpANewReplica(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	// A source that puts off its save sends keepalives meanwhile.
	source := startDonor(t, c.origin.Addr, "repl-diskless-sync yes", "repl-diskless-sync-delay 3600")
	source.WaitLinkUp()
	c.serve("--snapshot-from", source.Addr+",origin", "--max-replay", "1mb", "--repl-timeout", "12s")
	c.origin.Churn(2 * relayMiB)
	c.catchUp()
	c.join()
	c.converge()
	relayWant(t, "waits for the source", len(c.relay.Grep("refresh failed", "only keepalives")), 1)
}

func TestAStuckSaveIsWaitedForOnlyOnce(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	c.origin.Fill("seed:", relayMiB)
	source := startDonor(t, c.origin.Addr)
	source.WaitLinkUp()
	if !source.Version.AtLeast(6, 2) {
		return // it cannot be made to show the progress of a slow save
	}
	// The save reports its first key while psyncd waits, and then nothing for minutes.
	source.Do("CONFIG", "SET", "rdb-key-save-delay", 3_000_000)
	source.StartSave()
	t.Cleanup(func() { _ = source.Client.ShutdownNoSave(context.Background()).Err() }) // which ends the child
	c.serve("--snapshot-from", source.Addr+",origin", "--repl-timeout", "12s")
	c.join()
	c.converge()
	relayWant(t, "waits for the stuck save", len(c.relay.Grep("refresh failed", "only keepalives")), 1)
}

func TestTwoReplicasBehindOneAddressBothCount(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve("--ack", "replicas:2")
	c.join("slave-announce-port 7777")
	wantNotAcked(t, c.origin)
	c.join("slave-announce-port 7777")
	wantAcked(t, c.origin)
}

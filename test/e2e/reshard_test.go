package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// The keys with the tag {b} are in slot 3300.
const trimB = "TRIMSLOTS RANGES 1 3300 3300"

// scriptedShard is a Cluster node with one key in slot 3300 and one elsewhere, and a psyncd.
func scriptedShard(t *testing.T, flags ...string) (*rig.Script, *rig.Psyncd) {
	t.Helper()
	origin := rig.StartScript(t, rig.ScriptOptions{Info: []string{"cluster_enabled:1"}})
	origin.Do("RPUSH {b}list 1 2", "SET {f}stays 1")
	relay := rig.StartPsyncd(t, origin.Addr, flags...)
	relay.WaitLinkUp()
	return origin, relay
}

// follows waits until the replicas have all of the stream, and the origin's data.
func follows(t *testing.T, origin *rig.Script, replicas ...*rig.Redis) {
	t.Helper()
	rig.Reached(t, origin.Offset(), rig.Nodes(replicas)...)
	rig.SameData(t, origin.Data, replicas...)
}

func fullSyncsFor(relay *rig.Psyncd, reason string) int {
	return int(relay.Metrics().Sum("psyncd_downstream_syncs_total", `kind="full"`, `reason="`+reason+`"`))
}

func TestReplicasStopBeforeADeletedSlotInEveryTier(t *testing.T) {
	t.Parallel()
	origin, relay := scriptedShard(t)
	child := rig.StartPsyncd(t, relay.Addr)
	// They would crash on the first command that they refuse.
	var strict []string
	if rig.VersionOf(t, rig.ReplicaBinary(t)).AtLeast(7, 0) {
		strict = []string{"propagation-error-behavior panic"}
	}
	replicas := []*rig.Redis{rig.StartReplica(t, relay.Addr, strict...), rig.StartReplica(t, child.Addr, strict...)}
	follows(t, origin, replicas...)

	// A burst, in whose last piece the slot has come back.
	for slot := range 500 {
		origin.Play([]string{fmt.Sprintf("CLUSTER FLUSHSLOT %d", slot), "INCR n"}, "INCR n")
	}
	origin.Play([]string{"INCR n", "MULTI", trimB, "EXEC", "RPUSH {b}list 1 2"}, "INCR n", "DEL {b}list", "RPUSH {b}list 1 2")
	follows(t, origin, replicas...)
	follows(t, origin, rig.StartReplica(t, child.Addr, strict...))

	// A stalled machine may split the burst.
	if forks := len(origin.Forks()); forks > 4 {
		t.Errorf("%d forks", forks)
	}
	for _, tier := range []*rig.Psyncd{relay, child} {
		s := tier.Status()
		if n := fullSyncsFor(tier, "cluster_command"); n < 1 || n > 3 || s.Counters.Drops["cluster_command"] < 1 {
			t.Errorf("%s: %d full syncs for the reason, and the drops %v", tier, n, s.Counters.Drops)
		}
		relayWant(t, "full syncs from above", rig.Count(s.Counters.UpstreamSyncs, status.KindFull), 1)
		tier.WaitLog("only Cluster nodes run")
	}
}

func TestReplicaWithoutAReplaySitsOutDeletedSlots(t *testing.T) {
	t.Parallel()
	origin, relay := scriptedShard(t, "--max-replay", "none")
	replica := rig.StartReplica(t, relay.Addr)
	follows(t, origin, replica)
	rig.Until(t, "the replica to wait", func() bool {
		origin.Play([]string{trimB, "RPUSH {b}list 1"}, "DEL {b}list", "RPUSH {b}list 1")
		return len(relay.Grep("replica waits", "the end of the resharding")) > 0
	})
	follows(t, origin, replica)
}

func TestDeletedSlotIsKnownAfterAKill(t *testing.T) {
	t.Parallel()
	origin, relay := scriptedShard(t)
	away := startRoamer(t, relay.Addr)
	follows(t, origin, away.Redis)
	away.leave()
	before := origin.Offset()
	origin.Play([]string{trimB, "INCR n"}, "DEL {b}list", "INCR n")
	rig.Reached(t, origin.Offset(), relay)
	relay.WaitStatus("the stream on disk", func(s status.Status) bool { return s.Backlog.Fsynced == origin.Offset() })
	relay.Kill()

	out := filepath.Join(t.TempDir(), "appendonly.aof")
	refusal := wantRun(t, 1, "export", "--dir", relay.Dir, "--offset", "end", "--out", out).Stderr
	relayWantText(t, "the refusal", refusal, "TRIMSLOTS", fmt.Sprintf("--offset %d", before))
	relayWant(t, "the keys before it", restoreTo(t, relay.Dir, "--offset", strconv.FormatInt(before, 10)).Digest(), away.Digest())
	relayWantText(t, "the key's log", wantRun(t, 0, "log", "--dir", relay.Dir, "--key", "{b}list").Stdout, trimB)
	relayWant(t, "another key's log", wantRun(t, 0, "log", "--dir", relay.Dir, "--key", "{f}stays").Stdout, "")

	relay.Start()
	away.comeBack()
	follows(t, origin, away.Redis, rig.StartReplica(t, relay.Addr))
	relayWant(t, "full syncs for the reason", fullSyncsFor(relay, "cluster_command"), 1)
	relayWant(t, "forks", len(origin.Forks()), 2)
	rig.SameData(t, origin.Data, restoreTo(t, relay.Dir, "--offset", "end"))
}

func TestRewindTakesADeletedSlotBack(t *testing.T) {
	t.Parallel()
	origin, relay := scriptedShard(t)
	away := startRoamer(t, relay.Addr)
	follows(t, origin, away.Redis)
	away.leave()
	origin.Do("INCR n")
	before := origin.Offset()
	origin.Play([]string{trimB})
	rig.Reached(t, origin.Offset(), relay)
	origin.FailOver(before)
	origin.Do("SET after "+strings.Repeat("x", 100), "RPUSH {b}list 3")
	rig.Reached(t, origin.Offset(), relay)
	away.comeBack()
	follows(t, origin, away.Redis)
	wantLoads(t, 1, away.Redis)
}

func TestOnlyAClusterNodeGivesTheSnapshotAfterADeletedSlot(t *testing.T) {
	t.Parallel()
	origin := rig.StartScript(t, rig.ScriptOptions{})
	origin.Do("RPUSH {b}list 1 2", "SET {f}stays 1")
	direct := rig.StartReplica(t, origin.Addr)
	relay := rig.StartPsyncd(t, origin.Addr, "--snapshot-from", "local,"+direct.Addr+",origin", "--local-server", rig.ServerBinary(t))
	replica := rig.StartReplica(t, relay.Addr)
	origin.Play([]string{"CLUSTER SETSLOT 3300 MIGRATING abc", "CLUSTER SYNCSLOTS CONF ASM-TASK abc"})
	follows(t, origin, direct, replica)
	origin.Do("INCR n")
	follows(t, origin, direct, replica)
	relayWant(t, "the source after harmless commands", refreshNow(t, relay).Source, "local")
	wantLoads(t, 1, replica)

	origin.Play([]string{"CLUSTER FLUSHSLOT 3300"}, "DEL {b}list")
	follows(t, origin, replica)
	relayWant(t, "the source after the deletion", relay.Status().Snapshot.Source, "origin")
	relay.WaitLog("refresh failed", direct.Addr, "standalone")
}

func TestSnapshotOfASlotImportIsNeitherServedNorExported(t *testing.T) {
	t.Parallel()
	origin := rig.StartScript(t, rig.ScriptOptions{})
	origin.Do("SET k v")
	origin.EditSnapshots(func(_ string, rdb []byte) []byte {
		const magicSize = 9
		return slices.Insert(rdb, magicSize, []byte("\xf3\x01n\x01\x05\x05")...)
	})
	relay := rig.StartPsyncd(t, origin.Addr)
	relay.WaitLinkUp()
	out := filepath.Join(t.TempDir(), "appendonly.aof")
	relayWantText(t, "the refusal", wantRun(t, 1, "export", "--dir", relay.Dir, "--offset", "end", "--out", out).Stderr, "imported slots")
	replica := rig.StartReplica(t, relay.Addr)
	relay.WaitLog("refresh failed", "imported slots")
	if cli := rig.Exec(t, rig.Tool(t, "cli"), rig.CLIArgs(relay.Addr, "--rdb", out)...); cli.Code == 0 {
		t.Errorf("a backup was given: %s", cli.Output())
	}

	origin.EditSnapshots(nil)
	origin.Play([]string{"CLUSTER SYNCSLOTS FINISH STATE success NAME n"})
	follows(t, origin, replica)
	wantLoads(t, 1, replica)
}

func TestAckOfReplicasWarnsThatItBlocksResharding(t *testing.T) {
	t.Parallel()
	origin, relay := scriptedShard(t, "--ack", "replicas:1")
	origin.Play([]string{"CLUSTER SETSLOT 3300 MIGRATING abc", "REPLCONF GETACK *"})
	relay.WaitLog("resharding is blocked", "NOREPLICAS")
}

func TestReplicasAtADeletedSlotAreNotAwaitedAsASource(t *testing.T) {
	t.Parallel()
	origin, relay := scriptedShard(t, "--snapshot-from", "replicas,origin", "--trust-replicas", "default")
	replica := rig.StartReplica(t, relay.Addr)
	follows(t, origin, replica)
	origin.Play([]string{trimB}, "DEL {b}list")
	follows(t, origin, replica)
	relay.WaitLog("refresh failed", `"replicas"`, "only Cluster nodes run")
}

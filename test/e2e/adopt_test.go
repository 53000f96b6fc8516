package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

var fromReplicas = []string{"--snapshot-from", "replicas,origin"}

// runningPair is an origin with data and a backlog, and the replica that it has forked for.
func runningPair(t *testing.T, config ...string) (origin, veteran *rig.Redis) {
	t.Helper()
	origin = rig.StartRedis(t, config...)
	origin.Fill("data", 256<<10)
	veteran = startDonor(t, origin.Addr)
	rig.Converged(t, origin, veteran)
	return origin, veteran
}

func waitSnapshotFrom(relay *rig.Psyncd, source string) {
	relay.WaitStatus("a snapshot from "+source, func(s status.Status) bool { return s.Snapshot != nil && s.Snapshot.Source == source })
}

func wantJoins(t *testing.T, relay *rig.Psyncd, want int) {
	t.Helper()
	if got := len(relay.Grep("partial resync", "joined")); got != want {
		t.Errorf("psyncd joined %d times, want %d", got, want)
	}
}

func TestAdoptionCostsNoForkWhereverPsyncdIsKilled(t *testing.T) {
	t.Parallel()
	origin, veteran := runningPair(t, "repl-backlog-size 64mb")
	load := rig.StartLoad(t, origin, rig.Mixed)
	load.Advance(5)
	relay := rig.StartPsyncd(t, origin.Addr, fromReplicas...)
	crash := func() {
		relay.Kill()
		load.Advance(3)
		relay.Start()
	}
	crash() // about when it joins
	relay.WaitLinkUp()
	crash() // with a history and no snapshot

	veteran.Do("CONFIG", "SET", "repl-diskless-sync", "yes")
	veteran.Do("CONFIG", "SET", "repl-diskless-sync-delay", "1000")
	veteran.ReplicaOf(relay.Addr)
	first := rig.StartReplica(t, relay.Addr)
	rig.Until(t, "psyncd to ask the replica", func() bool { return veteran.Syncs().Full > 0 })
	relay.Kill() // while it waits for the snapshot, and a replica for that
	veteran.Do("CONFIG", "SET", "repl-diskless-sync-delay", "0")
	relay.Start()
	waitSnapshotFrom(relay, veteran.Addr)
	crash() // about when it passes the snapshot on

	load.Stop()
	rig.Converged(t, origin, relay, veteran, first)
	wantForks(t, origin, 1)
	wantLoads(t, 1, veteran)
}

func TestReplicasOutliveTheLossOfTheStore(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "repl-backlog-size 256kb")
	relay := rig.StartPsyncd(t, origin.Addr, fromReplicas...)
	veteran := startDonor(t, relay.Addr)
	rig.Converged(t, origin, relay, veteran)
	origin.Churn(1 << 20) // so that the backlog begins inside a command
	load := rig.StartLoad(t, origin, rig.Counters)
	load.Advance(5)
	load.Stop()
	rig.Converged(t, origin, relay, veteran)
	relay.Kill()
	relayMust(t, os.RemoveAll(relay.Dir))
	origin.Pipeline([]any{"MULTI"}, []any{"INCR", "n"}, []any{"APPEND", "s", "x"}, []any{"EXEC"})

	relay.Start()
	rig.Converged(t, origin, relay, veteran, rig.StartReplica(t, relay.Addr))
	wantJoins(t, relay, 1)
	wantForks(t, origin, 1)
	wantLoads(t, 1, veteran)
	wantRun(t, 0, "verify", "--dir", relay.Dir)
	if got := readLog(t, relay.Dir, "--command", "append", "--key", "s"); len(got) != 1 {
		t.Errorf("the log has %+v", got)
	}
}

func TestJoinAfterTheOriginsBacklogHasRunOut(t *testing.T) {
	t.Parallel()
	origin, direct := runningPair(t, "repl-backlog-size 64kb")
	relay := rig.StartPsyncd(t, origin.Addr, "--snapshot-from", direct.Addr+",origin")
	behind := rig.StartReplica(t, relay.Addr)
	rig.Converged(t, origin, relay, behind)
	relay.Kill()
	origin.Churn(1 << 20)
	load := rig.StartLoad(t, origin, rig.Counters)
	relay.Start()
	relay.WaitLinkUp()
	load.Advance(5)
	load.Stop()
	rig.Converged(t, origin, relay, behind)
	wantJoins(t, relay, 2)
	wantForks(t, origin, 1)
	wantRun(t, 0, "export", "--dir", relay.Dir, "--history", "1", "--offset", "end", "--out", t.TempDir()+"/old.aof")
}

func TestOriginGivesTheFirstSnapshotOnlyIfListedAndAwaited(t *testing.T) {
	t.Parallel()
	origin, _ := runningPair(t)
	relay := rig.StartPsyncd(t, origin.Addr, "--snapshot-from", "replicas", "--restore-window", "1h")
	waiting := rig.StartReplica(t, relay.Addr)
	relay.WaitLog("refresh failed", "none that is trusted")
	wantForks(t, origin, 1)
	relay.Flags = fromReplicas
	relay.Restart()
	rig.Converged(t, origin, relay, waiting)
	wantForks(t, origin, 2)
}

func TestJoinedPsyncdHoldsAgainstAnEmptyOrigin(t *testing.T) {
	t.Parallel()
	origin, veteran := runningPair(t)
	relay := rig.StartPsyncd(t, origin.Addr, append([]string{"--on-empty-origin", "hold"}, fromReplicas...)...)
	relay.WaitLinkUp()
	veteran.Kill()
	id := relay.Status().Backlog.ID
	relay.Kill()
	origin.RestartEmpty()
	rig.Converged(t, origin, rig.StartReplica(t, origin.Addr)) // so that it has a backlog to join
	relay.Start()
	s := relay.WaitStatus("the hold", func(s status.Status) bool { return s.Upstream.State == status.LinkHeld })
	relayWant(t, "the history", s.Backlog.ID, id)
}

func TestJoinedStreamNamesNoDatabaseUntilItIsKnown(t *testing.T) {
	t.Parallel()
	origin, veteran := runningPair(t, withoutPings, "repl-backlog-size 16kb")
	write := func(key string) { origin.Pipeline([]any{"SELECT", 5}, []any{"INCR", key}) }
	// The SELECT leaves the backlog.
	origin.Pipeline([]any{"SELECT", 5}, []any{"SET", "long", strings.Repeat("x", 64<<10)})
	relay := rig.StartPsyncd(t, origin.Addr, fromReplicas...)
	relay.WaitLinkUp()
	write("before")
	rig.Converged(t, origin, relay, veteran)
	veteran.ReplicaOf(relay.Addr)
	waitSnapshotFrom(relay, veteran.Addr)
	write("after")
	rig.Converged(t, origin, relay, veteran, rig.StartReplica(t, relay.Addr))
	relay.Restart()
	wantLogged(t, relay.Dir, "db? INCR before; db5 INCR after", "--command", "incr")
	wantLogged(t, relay.Dir, "db? INCR before", "--command", "incr", "--db", "0")
	relayWantText(t, "the JSON", wantRun(t, 0, "log", "--json", "--dir", relay.Dir).Stdout, `"db":null`, `"db":5`)
	wantForks(t, origin, 1)
}

func TestJoinThatTheBacklogOutrunsBecomesAFullSync(t *testing.T) {
	t.Parallel()
	origin, _ := runningPair(t, "repl-backlog-size 16kb")
	link := rig.NewLink(t, origin.Addr)
	// Only the last look before PSYNC asks for this section.
	lastLook := link.At("# Commandstats", link.BlackHole)
	relay := rig.StartPsyncd(t, link.Addr, fromReplicas...)
	lastLook.Wait()
	origin.Churn(1 << 20)
	link.Heal()
	rig.Converged(t, origin, relay, rig.StartReplica(t, relay.Addr))
	wantForks(t, origin, 2)
}

func TestForksThatReplicasWouldSpareAreLogged(t *testing.T) {
	t.Parallel()
	origin, veteran := runningPair(t)
	relay := rig.StartPsyncd(t, origin.Addr)
	relay.WaitLog("first sync", "--snapshot-from replicas,origin")
	relay.WaitLinkUp()
	veteran.ReplicaOf(relay.Addr)
	origin.Do("INCR", "n")
	rig.Converged(t, origin, relay, veteran)
	relay.WaitStatus("its ACK", func(s status.Status) bool {
		return slices.ContainsFunc(s.Replicas, func(r status.Replica) bool { return r.Applied >= 0 })
	})
	refreshNow(t, relay)
	relay.WaitLog("a connected replica could give", "--snapshot-from replicas,origin")
}

package e2e

import (
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// likeValkey9 writes Valkey's own format for those who announce 9.0 or later. For
// the others it writes one that any server reads, or fails while hasFieldTTL is set.
func likeValkey9(origin *rig.Script, hasFieldTTL *atomic.Bool) {
	origin.EditSnapshots(func(version string, rdb []byte) []byte {
		switch {
		case version != "" && !strings.HasPrefix(version, "7.") && !strings.HasPrefix(version, "8."):
			copy(rdb, "VALKEY080")
		case hasFieldTTL.Load():
			return nil
		default:
			copy(rdb, "REDIS0006")
		}
		return rdb
	})
}

// askFormat asks for a full sync as a replica of that version, or of none.
func askFormat(t *testing.T, addr, version string) relayWire {
	t.Helper()
	w := dialRelayWire(t, addr)
	relayWant(t, "REPLCONF capa", w.ask("REPLCONF capa psync2"), "+OK")
	if version != "" {
		relayWant(t, "REPLCONF version", w.ask("REPLCONF version "+version), "+OK")
	}
	w.send("PSYNC ? -1\r\n")
	return w
}

func (w relayWire) wantFormat(magic string) {
	w.t.Helper()
	relayWantText(w.t, "the answer", w.line(), "+FULLRESYNC")
	w.line()
	got, err := w.Peek(len(magic))
	relayMust(w.t, err)
	relayWant(w.t, "the snapshot's format", string(got), magic)
}

func TestOlderReplicaGetsAFormatThatItReadsInEveryTier(t *testing.T) {
	t.Parallel()
	origin := rig.StartScript(t, rig.ScriptOptions{Info: []string{"valkey_version:9.1.0"}})
	origin.Do("SET k v")
	likeValkey9(origin, new(atomic.Bool))
	relay := rig.StartPsyncd(t, origin.Addr)
	child := rig.StartPsyncd(t, relay.Addr)
	askFormat(t, child.Addr, "9.0.0").wantFormat("VALKEY080")
	askFormat(t, child.Addr, "8.1.7").wantFormat("REDIS0006")
	askFormat(t, relay.Addr, "").wantFormat("REDIS0006")
	follows(t, origin, rig.StartReplica(t, child.Addr))
	relayWant(t, "the versions announced", strings.Join(origin.Forks(), " "), "9.1.0 7.2.0")
}

func TestOlderReplicaGetsItsFormatWithoutAReplay(t *testing.T) {
	t.Parallel()
	origin := rig.StartScript(t, rig.ScriptOptions{Info: []string{"valkey_version:9.1.0"}})
	likeValkey9(origin, new(atomic.Bool))
	relay := rig.StartPsyncd(t, origin.Addr, "--max-replay", "none")
	relay.WaitLinkUp()
	for range 2 {
		origin.Do("INCR n")
		askFormat(t, relay.Addr, "8.1.7").wantFormat("REDIS0006")
	}
	relayWant(t, "the versions announced", strings.Join(origin.Forks(), " "), "9.1.0 7.2.0 7.2.0")
}

func TestOlderReplicaDoesNotSpoilRefreshes(t *testing.T) {
	t.Parallel()
	// Without INFO, psyncd cannot echo the origin's version either.
	origin := rig.StartScript(t, rig.ScriptOptions{NoInfo: true})
	origin.Do("SET k v")
	var hasFieldTTL atomic.Bool
	hasFieldTTL.Store(true)
	likeValkey9(origin, &hasFieldTTL)
	relay := rig.StartPsyncd(t, origin.Addr)
	relay.WaitLinkUp()
	for range 3 {
		askFormat(t, relay.Addr, "8.1.7")
	}
	relay.WaitLog("older RDB format", "8.1.7", "TTL")

	origin.Do("INCR n")
	rig.Reached(t, origin.Offset(), relay)
	relayWant(t, "the refreshed format", refreshNow(t, relay).Version, "VALKEY080")
	askFormat(t, relay.Addr, "9.1.0").wantFormat("VALKEY080")
	relayWant(t, "warnings", len(relay.Grep("older RDB format")), 1)
	if forks := origin.Forks(); len(forks) > 4 {
		t.Errorf("the origin forked for %q", forks)
	}
}

func TestOriginWithOneFormatIsNotForkedForAnOlderReplica(t *testing.T) {
	t.Parallel()
	origin := rig.StartScript(t, rig.ScriptOptions{Info: []string{"valkey_version:9.0.0"}})
	likeValkey9(origin, new(atomic.Bool))
	relay := rig.StartPsyncd(t, origin.Addr)
	askFormat(t, relay.Addr, "8.1.7").wantFormat("VALKEY080")
	relay.WaitLog("older RDB format", "Valkey 9.1 and later")
	relayWant(t, "forks", len(origin.Forks()), 1)
}

func TestReplicaThatCannotLoadIsSlowedDown(t *testing.T) {
	t.Parallel()
	origin := rig.StartScript(t, rig.ScriptOptions{})
	origin.Do("SET k v")
	origin.EditSnapshots(func(_ string, rdb []byte) []byte { return slices.Replace(rdb, 0, 9, []byte("REDIS0079")...) })
	relay := rig.StartPsyncd(t, origin.Addr)
	relay.WaitLinkUp()
	began := time.Now()
	replica := rig.StartReplica(t, relay.Addr)
	s := relay.WaitStatus("three pauses", func(s status.Status) bool { return s.Counters.Drops["load_failed"] >= 3 })
	if took := time.Since(began); took < 3*time.Second {
		t.Errorf("%d full syncs in %s", rig.Count(s.Counters.DownstreamSyncs, status.KindFull), took)
	}
	relay.WaitLog("load_failed", replica.Addr, "REDIS0079")
	relay.WaitLog("a pause after its failed loads", replica.Addr)

	origin.EditSnapshots(nil)
	origin.Do("INCR n")
	rig.Reached(t, origin.Offset(), relay)
	refreshNow(t, relay)
	follows(t, origin, replica)
}

// Valkey's Sentinel begins its transaction with FAILOVER ABORT.
func TestRepointingSurvivesFailoverAbort(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	w := dialRelayWire(t, c.relay.Addr)
	relayWant(t, "MULTI", w.ask("MULTI"), "+OK")
	for _, command := range []string{"FAILOVER ABORT", "SLAVEOF " + strings.Replace(c.origin.Addr, ":", " ", 1), "CONFIG REWRITE"} {
		relayWant(t, command, w.ask(command), "+QUEUED")
	}
	relayWant(t, "EXEC", w.ask("EXEC"), "*3")
	relayWant(t, "the replies", w.line()+w.line()+w.line(), "-ERR No failover in progress.+OK+OK")
	relayWantText(t, "a failover", w.ask("FAILOVER"), "-ERR", "replica")
	relayWant(t, "the master", c.relay.Status().Upstream.Addr, c.origin.Addr)
}

package e2e

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// fleet is an origin, a psyncd that takes snapshots from its replicas, and those.
func fleet(t *testing.T, replicas int, flags ...string) (origin *rig.Redis, relay *rig.Psyncd, donors []*rig.Redis) {
	t.Helper()
	origin = rig.StartRedis(t, withoutPings)
	origin.Fill("data", 256<<10)
	relay = rig.StartPsyncd(t, origin.Addr, slices.Concat(fromReplicas, flags)...)
	for range replicas {
		donors = append(donors, startDonor(t, relay.Addr))
	}
	settle(t, origin, relay, donors...)
	return origin, relay, donors
}

// settle makes a write, and waits until psyncd knows that all the replicas have it.
func settle(t *testing.T, origin *rig.Redis, relay *rig.Psyncd, replicas ...*rig.Redis) {
	t.Helper()
	rig.Reached(t, 0, rig.Nodes(replicas, relay)...)
	origin.Do("INCR", "rounds")
	end := origin.Offset()
	relay.WaitStatus("every ACK", func(s status.Status) bool {
		return len(slices.DeleteFunc(s.Replicas, func(r status.Replica) bool { return r.Applied < end })) >= len(replicas)
	})
}

func TestReplicasTakeTurnsAndADeadOneIsPassedOver(t *testing.T) {
	t.Parallel()
	origin, relay, donors := fleet(t, 3)
	load := rig.StartLoad(t, origin, rig.Mixed)
	for range donors {
		load.Advance(2)
		refreshNow(t, relay)
	}
	for _, donor := range donors {
		wantForks(t, donor, 1)
		donor.Do("CONFIG", "SET", "repl-diskless-sync", "yes")
		donor.Do("CONFIG", "SET", "repl-diskless-sync-delay", "1000")
	}
	load.Advance(2)
	relay.Do("PSYNCD", "REFRESH")
	var asked int
	rig.Until(t, "one to be asked", func() bool {
		asked = slices.IndexFunc(donors, func(r *rig.Redis) bool { return r.Syncs().Full > 1 })
		return asked >= 0
	})
	victim := donors[asked]
	donors = slices.Delete(donors, asked, asked+1)
	for _, donor := range donors {
		wantForks(t, donor, 1)
		donor.Do("CONFIG", "SET", "repl-diskless-sync-delay", "0")
	}
	victim.Kill()
	relay.WaitStatus("the next one's snapshot", func(s status.Status) bool { return refreshesFrom(s, "replica", "ok") == 4 })
	joiner := rig.StartReplica(t, relay.Addr)
	load.Stop()
	rig.Converged(t, origin, rig.Nodes(donors, joiner)...)
	wantForks(t, origin, 1)
}

func TestDriftedReplicasGiveNoSnapshot(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	origin, relay, donors := fleet(t, 4)
	tamper := func(r *rig.Redis, command ...any) {
		r.Pipeline([]any{"CONFIG", "SET", "slave-read-only", "no"}, command, []any{"CONFIG", "SET", "slave-read-only", "yes"})
	}
	writable, evicting, failing, short := donors[0], donors[1], donors[2], donors[3]
	writable.Do("CONFIG", "SET", "slave-read-only", "no")
	for _, setting := range [][2]string{{"maxmemory-policy", "allkeys-random"}, {"replica-ignore-maxmemory", "no"}, {"maxmemory", "1"}} {
		evicting.Do("CONFIG", "SET", setting[0], setting[1])
	}
	rig.Until(t, "evictions", func() bool { return evicting.Info().Int("evicted_keys") > 0 })
	evicting.Do("CONFIG", "SET", "maxmemory", "0")
	tamper(failing, "SET", "rounds", "no number")
	tamper(short, "SET", "stray", "key")
	settle(t, origin, relay, donors...)

	relayWant(t, "the source", refreshNow(t, relay).Source, "origin")
	for r, why := range map[*rig.Redis]string{writable: "read-only", evicting: "evicted", failing: "have failed", short: "keys where the origin"} {
		relay.WaitLog("no source of a snapshot", r.Addr, why)
	}
	// Only a full sync mends one.
	failing.Do("CONFIG", "RESETSTAT")
	settle(t, origin, relay, donors...)
	relayWant(t, "the source after RESETSTAT", refreshNow(t, relay).Source, "origin")
	evicting.Promote()
	evicting.Do("SET", "own", "history")
	evicting.ReplicaOf(relay.Addr)
	rig.Converged(t, origin, evicting)
	settle(t, origin, relay, donors...)
	relayWant(t, "the source after a full sync", refreshNow(t, relay).Source, evicting.Addr)
	rig.Converged(t, origin, rig.StartReplica(t, relay.Addr))
}

func TestDriftBetweenTheCheckAndTheForkIsCaught(t *testing.T) {
	t.Parallel()
	origin, relay, donors := fleet(t, 1)
	donor := donors[0]
	donor.Do("CONFIG", "SET", "repl-diskless-sync", "yes")
	donor.Do("CONFIG", "SET", "repl-diskless-sync-delay", "1000")
	relay.Do("PSYNCD", "REFRESH")
	rig.Until(t, "psyncd to ask", func() bool { return donor.Syncs().Full > 0 })
	donor.Pipeline([]any{"CONFIG", "SET", "slave-read-only", "no"}, []any{"SET", "stray", "key"}, []any{"CONFIG", "SET", "repl-diskless-sync-delay", "0"})
	relay.WaitStatus("the origin's snapshot", func(s status.Status) bool { return refreshesFrom(s, "origin", "ok") == 1 })
	rig.Converged(t, origin, rig.StartReplica(t, relay.Addr))
}

func TestRefusedWritesExpiryAndASaveDoNotCostAFork(t *testing.T) {
	t.Parallel()
	origin, relay, donors := fleet(t, 1)
	donor := donors[0]
	if donor.Client.Set(t.Context(), "k", "v", 0).Err() == nil || donor.Client.LLen(t.Context(), "rounds").Err() == nil {
		t.Fatal("the replica refused nothing")
	}
	for i := range 100 {
		origin.Do("SET", fmt.Sprint("brief", i), "v", "PX", 1+20*i)
	}
	settle(t, origin, relay, donor)
	// The save takes about two seconds, on servers that have this setting.
	_ = donor.Client.ConfigSet(t.Context(), "rdb-key-save-delay", fmt.Sprint(2e6/int(donor.Do("DBSIZE").(int64)))).Err()
	donor.StartSave()
	_ = donor.Client.ConfigSet(t.Context(), "rdb-key-save-delay", "0").Err()
	relay.Do("PSYNCD", "REFRESH")
	waitSnapshotFrom(relay, donor.Addr)
	wantForks(t, origin, 1)
}

func TestOnlyTheTrustedReplicaItselfIsDialled(t *testing.T) {
	t.Parallel()
	users := t.TempDir() + "/users"
	relayMust(t, os.WriteFile(users, []byte("guest:replica:guest-secret\nboss:admin:boss-secret\n"), 0o600))
	origin := rig.StartRedis(t, withoutPings)
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{
		Upstream: origin.Addr, User: "boss", Password: "boss-secret", Flags: append([]string{"--users-file", users}, fromReplicas...),
	})
	if !needRedis6(t) {
		return
	}
	relay.WaitLinkUp()
	// The trusted replica's address leads to another, which stopped following a while ago.
	cable := rig.NewLink(t, origin.Addr)
	other := startDonor(t, cable.Addr)
	rig.Converged(t, origin, other)
	cable.BlackHole()
	guest := startDonor(t, relay.Addr, "masteruser guest", "masterauth guest-secret")
	natted := startDonor(t, relay.Addr, "masteruser boss", "masterauth boss-secret", fmt.Sprint("replica-announce-port ", other.Port))
	settle(t, origin, relay, guest, natted)

	before := guest.Info().Int("total_connections_received")
	relayWant(t, "the source", refreshNow(t, relay).Source, "origin")
	relay.WaitLog("no source of a snapshot", other.Addr, "not the replica that we feed")
	relayWant(t, "connections to the untrusted replica", guest.Info().Int("total_connections_received"), before)
	wantForks(t, other, 0)
}

func TestHeavyWritesKeepNoReplicaForking(t *testing.T) {
	t.Parallel()
	origin, relay, donors := fleet(t, 1, "--max-replay", "256kb")
	began := time.Now()
	for range 100 {
		origin.Churn(256 << 10)
		rig.Reached(t, origin.Offset(), donors[0])
	}
	waitSnapshotFrom(relay, donors[0].Addr)
	// The rests are at least 2, 4, 8 s and so on.
	if forks := donors[0].Syncs().Full; time.Duration(1<<forks-2)*time.Second > time.Since(began) {
		t.Errorf("%d forks in %s", forks, time.Since(began))
	}
}

func TestRestYieldsToTheBudget(t *testing.T) {
	t.Parallel()
	const budget = 8 << 20
	origin, relay, donors := fleet(t, 1, "--max-disk", fmt.Sprint(budget))
	for range 40 {
		origin.Churn(budget / 8)
		rig.Reached(t, origin.Offset(), relay, donors[0])
		relay.WaitStatus("a refresh ahead of need", func(s status.Status) bool {
			if s.Snapshot == nil {
				t.Fatal("the budget has cost the last snapshot")
			}
			return s.Backlog.End-s.Snapshot.Offset < budget/2
		})
	}
	rig.Converged(t, origin, rig.StartReplica(t, relay.Addr))
	wantForks(t, origin, 1)
}

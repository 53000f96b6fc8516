package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func localSource(t *testing.T) []string {
	return []string{"--snapshot-from", "local", "--local-server", rig.ServerBinary(t)}
}

// startDonor starts a replica that writes the origin's RDB version.
func startDonor(t *testing.T, master string, config ...string) *rig.Redis {
	t.Helper()
	return rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: master, Config: config})
}

func TestOriginForksOnceForTenTimesTheDisk(t *testing.T) {
	t.Parallel()
	const budget = 16 << 20
	for _, source := range []string{"local", "replica"} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			origin := rig.StartRedis(t)
			origin.Fill("data", 1<<20)
			relay := rig.NewPsyncd(t, rig.PsyncdOptions{Upstream: origin.Addr, Flags: localSource(t)})
			steady := startDonor(t, relay.Addr)
			if source == "replica" {
				relay.Flags = []string{"--snapshot-from", steady.Addr}
			}
			// The origin is listed, and still must not be needed.
			relay.Flags = append(relay.Flags, "--snapshot-from", "origin", "--max-disk", fmt.Sprint(budget))
			relay.Start()
			rig.Converged(t, origin, relay, steady)

			for range 10 {
				joiner := rig.StartReplica(t, relay.Addr)
				for range 8 {
					origin.Churn(budget / 8)
					origin.Do("INCR", "rounds")
					// A burst of the whole budget would outrun any refresh; this paces the writes.
					rig.Reached(t, origin.Offset(), relay, steady)
					s := relay.WaitStatus("a refresh ahead of need", func(s status.Status) bool {
						return s.Snapshot != nil && s.Backlog.End-s.Snapshot.Offset < budget*5/8
					})
					if s.Disk.Used > budget {
						t.Fatalf("%d bytes on disk, over the budget of %d", s.Disk.Used, budget)
					}
				}
				rig.Converged(t, origin, steady, joiner)
				joiner.Kill()
			}
			wantForks(t, origin, 1)
			wantLoads(t, 1, steady)
			// A joiner that is slow to load may hold the room that an early refresh would take.
			s := relay.Status()
			if putOff := len(relay.Grep("refresh failed", "does not fit beside")); refreshesFrom(s, source, "ok") < 10 || refreshesFrom(s, source, "failed") > int64(putOff) {
				t.Errorf("refreshes: %+v", s.Counters.Refreshes)
			}
		})
	}
}

func TestLocalSnapshotContinuesInTheSelectedDatabase(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings, "databases 32")
	relay := rig.StartPsyncd(t, origin.Addr, append(localSource(t), "--local-arg=--databases", "--local-arg=32")...)
	relay.WaitLinkUp()
	origin.Pipeline([]any{"SELECT", 20}, []any{"INCR", "n"})
	rig.Converged(t, origin, relay)
	refreshNow(t, relay)
	origin.Pipeline([]any{"SELECT", 20}, []any{"INCR", "n"}) // the stream has no second SELECT

	if s := relay.Status(); len(s.Replicas) > 0 || relay.Syncs().Full > 0 {
		t.Errorf("the private server counts as a replica: %+v, %+v", s.Replicas, relay.Syncs())
	}
	rig.Converged(t, origin, rig.StartReplica(t, relay.Addr, "databases 32"))
	wantForks(t, origin, 1)
}

func TestRejectedLocalResultLeavesTheOriginAloneUnlessListed(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings, "rename-command SET PUT")
	relay := rig.StartPsyncd(t, origin.Addr, localSource(t)...)
	relay.WaitLinkUp()
	first := relay.Status().Snapshot.Offset
	origin.Do("PUT", "k", "v")
	rig.Converged(t, origin, relay)

	relay.Do("PSYNCD", "REFRESH")
	relay.WaitLog("refresh failed", "unknown command")
	s := relay.WaitStatus("the failure", func(s status.Status) bool { return refreshesFrom(s, "local", "failed") > 0 })
	if s.Snapshot.Offset != first {
		t.Errorf("the snapshot moved from %d to %d", first, s.Snapshot.Offset)
	}
	rig.Converged(t, origin, rig.StartReplica(t, relay.Addr, "rename-command SET PUT"))
	wantForks(t, origin, 1)

	relay.Flags = append(relay.Flags, "--snapshot-from", "origin")
	relay.Restart()
	relay.WaitLinkUp()
	refreshNow(t, relay)
	wantForks(t, origin, 2)
}

func TestBrokenSourceDoesNotBlockTheNextOne(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	relay := rig.StartPsyncd(t, origin.Addr, "--snapshot-from", rig.Addr(t), "--snapshot-from", "origin", "--max-replay", "1mb")
	relay.WaitLinkUp()
	origin.Churn(2 << 20)
	relay.WaitStatus("refreshes ahead of need to fail", func(s status.Status) bool { return refreshesFrom(s, "replica", "failed") >= 2 })
	wantForks(t, origin, 1) // nobody was waiting
	if !slices.ContainsFunc(relay.Status().Decisions, func(d status.Decision) bool { return d.Kind == status.KindFailed }) {
		t.Error("the status does not show that a refresh failed")
	}

	rig.Converged(t, origin, rig.StartReplica(t, relay.Addr))
	if s := relay.Status(); refreshesFrom(s, "origin", "ok") != 1 {
		t.Errorf("the origin was not asked for the replica that waited: %+v", s.Counters.Refreshes)
	}
}

func TestUnfitReplicasAreNoSource(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	stranger := rig.StartRedis(t)
	stranger.Do("SET", "foreign", "data")
	addr := rig.Addr(t)
	writable, foreign := startDonor(t, addr, "slave-read-only no"), startDonor(t, stranger.Addr)
	promoted, fit := startDonor(t, addr), startDonor(t, addr)
	var flags []string
	for _, source := range []string{rig.Addr(t), writable.Addr, foreign.Addr, promoted.Addr, origin.Addr, fit.Addr} {
		flags = append(flags, "--snapshot-from", source)
	}
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: origin.Addr, Addr: addr, Flags: flags})
	origin.Do("SET", "k", "v")
	rig.Converged(t, origin, relay, writable, promoted, fit)
	foreign.WaitLinkUp()
	origin.Do("INCR", "n")
	rig.Converged(t, origin, relay, writable, promoted, fit)
	promoted.Promote()
	promoted.Do("SET", "stray", "write")
	writable.Do("SET", "stray", "write")

	refreshNow(t, relay)
	for _, unfit := range []*rig.Redis{writable, foreign, promoted} {
		wantForks(t, unfit, 0)
		relay.WaitLog("refresh failed", unfit.Addr)
	}
	wantForks(t, fit, 1)
	origin.Do("INCR", "n")
	rig.Converged(t, origin, rig.StartReplica(t, relay.Addr))
	wantForks(t, origin, 1)
}

func TestPrivateServerDiesWithAKilledPsyncd(t *testing.T) {
	t.Parallel()
	tmp, err := os.MkdirTemp("/tmp", "e2e") // t.TempDir is too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(tmp) })
	// It listens where psyncd does not look, so the refresh is still under way at the kill.
	server, socket := filepath.Join(t.TempDir(), "server"), filepath.Join(tmp, "elsewhere")
	script := fmt.Sprintf("#!/bin/sh\nexec %q \"$@\" --unixsocket %q\n", rig.ServerBinary(t), socket)
	if err := os.WriteFile(server, []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{
		Upstream: origin.Addr, Env: []string{"TMPDIR=" + tmp}, Flags: []string{"--snapshot-from", "local", "--local-server", server},
	})
	relay.WaitLinkUp()
	origin.Do("SET", "k", "v")
	rig.Converged(t, origin, relay)
	relay.Do("PSYNCD", "REFRESH")

	var conn net.Conn
	rig.Eventually(t, "the private server", func() (err error) {
		conn, err = net.Dial("unix", socket)
		return err
	})
	defer func() { _ = conn.Close() }()
	relay.Kill()
	_ = conn.SetReadDeadline(time.Now().Add(rig.Patience))
	if _, err := conn.Read(make([]byte, 1)); os.IsTimeout(err) {
		t.Fatal("the private server is still there")
	}
	if left, err := filepath.Glob(filepath.Join(tmp, "psyncd-*")); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

// The stream has no SELECT to fail, since the snapshot names the database.
func TestLocalServerWithTooFewDatabasesIsRejected(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings, "databases 32")
	middle := startDonor(t, origin.Addr, "databases 32")
	middle.WaitLinkUp()
	origin.Pipeline([]any{"SELECT", 20}, []any{"INCR", "gone"}, []any{"DEL", "gone"})
	rig.Converged(t, origin, middle)
	relay := rig.StartPsyncd(t, middle.Addr, localSource(t)...)
	relay.WaitLinkUp()
	origin.Pipeline([]any{"SELECT", 20}, []any{"INCR", "n"})
	rig.Converged(t, origin, relay)

	relay.Do("PSYNCD", "REFRESH")
	relay.WaitLog("refresh failed", "SELECT 20", "number of databases")
	rig.Converged(t, origin, rig.StartReplica(t, relay.Addr, "databases 32"))
}

func TestTwoPsyncdAsEachOthersSource(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	addrs := []string{rig.Addr(t), rig.Addr(t)}
	var pair []*rig.Psyncd
	for i, addr := range addrs {
		pair = append(pair, rig.StartPsyncdWith(t, rig.PsyncdOptions{
			Upstream: origin.Addr, Addr: addr, Flags: []string{"--max-replay", "1mb", "--snapshot-from", addrs[1-i] + ",origin"},
		}))
		pair[i].WaitLinkUp()
	}
	waitSnapshotFrom(pair[1], addrs[0])
	origin.Churn(2 << 20)
	for _, relay := range pair {
		relay.WaitStatus("a refresh ahead of need to fail", func(s status.Status) bool { return refreshesFrom(s, "replica", "failed") > 0 })
	}
	wantForks(t, origin, 1) // the second has joined, and nobody was waiting

	for _, relay := range pair {
		rig.Converged(t, origin, rig.StartReplica(t, relay.Addr))
	}
	wantForks(t, origin, 2) // the second has the first's snapshot
}

func TestBackupComesFromAnOriginThatHidesItsOffset(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	origin := rig.StartRedis(t, "user psyncd on >sesame +ping +replconf +psync")
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{
		Upstream: rig.URL(origin.Addr, "psyncd", "sesame"), User: "psyncd", Password: "sesame", Flags: localSource(t),
	})
	backup := func() string {
		relay.WaitLinkUp()
		w := dialRelayWire(t, relay.Addr)
		relayWant(t, "AUTH", w.ask("AUTH psyncd sesame"), "+OK")
		return w.ask("SYNC")
	}
	relayWantText(t, "with only a local source", backup(), "-ERR", "+info")
	relay.Flags = append(relay.Flags, "--snapshot-from", "origin")
	relay.Restart()
	relayWantText(t, "with the origin listed", backup(), "$")
	wantForks(t, origin, 2)
}

package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/replstream"
)

// askForSnapshot runs the handshake of a backup, or with want that of a child's refresh, up to PSYNC.
func askForSnapshot(t *testing.T, relay *rig.Psyncd, want *replstream.Want) (*replstream.Master, net.Conn) {
	t.Helper()
	conn, err := net.Dial("tcp", relay.Addr)
	relayMust(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	relayMust(t, conn.SetDeadline(time.Now().Add(2*time.Minute)))
	master, err := replstream.Greet(bufio.NewReader(conn), conn, replstream.Greeting{Port: 1})
	relayMust(t, err)
	relayMust(t, master.AskSnapshotOnly(want))
	return master, conn
}

func awaitRefresh(relay *rig.Psyncd, source, result string) {
	relay.WaitStatus(fmt.Sprintf("a refresh from %s: %s", source, result), func(s status.Status) bool { return refreshesFrom(s, source, result) > 0 })
}

// The new master's PINGs keep the stream moving, but never as far as the old one went.
func TestRefreshOutlivesARewind(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	uplink, donor, heir := rig.NewLink(t, origin.Addr), startDonor(t, origin.Addr), startHeir(t, origin)
	relay := rig.StartPsyncd(t, uplink.Addr, append([]string{"--snapshot-from", donor.Addr}, localSource(t)...)...)
	relay.WaitStatus("a first snapshot", func(s status.Status) bool { return s.Snapshot != nil })
	origin.Do("SET", "kept", keptWrite)
	rig.Converged(t, origin, relay, donor, heir.Redis)
	heir.leave()
	origin.Churn(100 << 10)
	rig.Converged(t, origin, relay)

	// The donor's snapshot is ahead of psyncd, which keeps it until the stream gets there.
	uplink.Sever()
	origin.Do("SET", "lost", abandonedWrite)
	rig.Converged(t, origin, donor)
	forks := donor.Syncs().Full
	relay.Do("PSYNCD", "REFRESH")
	rig.Until(t, "the donor to fork", func() bool { return donor.Syncs().Full > forks })

	origin.Kill()
	heir.Promote()
	heir.Do("CONFIG", "SET", "repl-ping-slave-period", 1)
	repoint(t, relay, heir.Addr)
	awaitRefresh(relay, "local", "ok")
	rig.Converged(t, heir.Redis, relay, rig.StartReplica(t, relay.Addr))
	wantForks(t, heir.Redis, 0)
}

// A child that missed a rewind asks this, and must not hold up the one refresh that runs at a time.
func TestChildThatWantsASnapshotPastTheEnd(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "repl-ping-slave-period 1")
	relay := rig.StartPsyncd(t, origin.Addr, localSource(t)...)
	relay.WaitLinkUp()
	origin.Do("SET", "k", "v")
	end := origin.Offset()
	rig.Reached(t, end, relay)

	parent, _ := askForSnapshot(t, relay, &replstream.Want{AtLeast: 1 << 40})
	answer, err := parent.Sync(replstream.Position{})
	relayMust(t, err)
	if int64(answer.Offset) < end {
		t.Errorf("the snapshot is at %d, want %d or later", answer.Offset, end)
	}
	awaitRefresh(relay, "local", "ok")
	wantForks(t, origin, 1)
}

func TestRewindDuringALocalRefreshForksNobody(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	heir := startHeir(t, origin)
	gated := filepath.Join(t.TempDir(), "server")
	script := fmt.Sprintf("#!/bin/sh\n: >\"$0.started\"\nwhile [ -e \"$0.shut\" ]; do sleep 0.05; done\nexec %q \"$@\"\n", rig.ServerBinary(t))
	relayMust(t, os.Chmod(writeFile(t, gated, script), 0o700))
	relay := rig.StartPsyncd(t, origin.Addr, "--snapshot-from", "local", "--local-server", gated, "--snapshot-from", "origin")
	relay.WaitLinkUp()
	origin.Do("SET", "kept", keptWrite)
	rig.Converged(t, origin, relay, heir.Redis)
	heir.leave()
	origin.Churn(100 << 10)
	rig.Converged(t, origin, relay)

	relayMust(t, os.RemoveAll(gated+".started"))
	shut := writeFile(t, gated+".shut", "")
	relay.Do("PSYNCD", "REFRESH")
	rig.Eventually(t, "the local server to start", func() error { _, err := os.Stat(gated + ".started"); return err })
	backup, _ := askForSnapshot(t, relay, nil)
	refusal := make(chan error, 1)
	go func() { _, err := backup.Sync(replstream.Position{}); refusal <- err }()
	relay.WaitLog("replica waits")

	origin.Kill()
	heir.Promote()
	repoint(t, relay, heir.Addr)
	rig.Converged(t, heir.Redis, relay)
	relayMust(t, os.Remove(shut))
	relayWantText(t, "the answer to the backup", fmt.Sprint(<-refusal), "the master has changed")
	awaitRefresh(relay, "local", "ok")
	wantForks(t, heir.Redis, 0)
}

func TestNoForkForABackupThatHasHungUp(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	donor := startDonor(t, origin.Addr)
	link := rig.NewLink(t, donor.Addr)
	relay := rig.StartPsyncd(t, origin.Addr, "--snapshot-from", link.Addr, "--snapshot-from", "origin")
	awaitRefresh(relay, "replica", "ok")
	origin.Do("SET", "k", "v")
	rig.Converged(t, origin, relay, donor)
	forks := origin.Syncs().Full

	link.BlackHole()
	_, conn := askForSnapshot(t, relay, nil)
	_, err := io.WriteString(conn, "SYNC\r\n")
	relayMust(t, err)
	relay.WaitLog("refreshing the snapshot", "backup")
	relayMust(t, conn.Close())
	relay.WaitStatus("the backup to be gone", func(s status.Status) bool { return len(s.Replicas) == 0 })
	link.Sever()
	awaitRefresh(relay, "replica", "failed")

	// Refreshes run in turn, so this one shows that the other is over.
	link.Heal()
	relay.Do("PSYNCD", "REFRESH")
	relay.WaitStatus("a second snapshot", func(s status.Status) bool { return refreshesFrom(s, "replica", "ok") > 1 })
	wantForks(t, origin, forks)
}

// The parent's newlines would keep the child's refresh, and all who wait behind it, for the whole outage.
func TestChildIsRefusedOnceItsParentLosesTheOrigin(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	uplink := rig.NewLink(t, origin.Addr)
	parent := rig.StartPsyncd(t, uplink.Addr)
	parent.WaitLinkUp()
	child := rig.StartPsyncd(t, parent.Addr)
	origin.Do("SET", "k", "v")
	rig.Converged(t, origin, parent, child)

	uplink.BlackHole()
	parent.Do("PSYNCD", "REFRESH")
	parent.WaitLog("refreshing the snapshot")
	child.Do("PSYNCD", "REFRESH")
	parent.WaitLog("replica waits")
	uplink.Sever()
	awaitRefresh(child, "origin", "failed")
	child.WaitLog("refresh failed", "cannot get a current snapshot")
}

package e2e

import (
	"bufio"
	"net"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/rig"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

// The new master's PINGs keep the stream moving, but never as far as the old one went.
func TestRefreshOutlivesARewind(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	uplink, donor, heir := rig.NewLink(t, origin.Addr), startDonor(t, origin.Addr), startHeir(t, origin)
	relay := rig.StartPsyncd(t, uplink.Addr, append([]string{"--snapshot-from", donor.Addr}, localSource(t)...)...)
	relay.WaitLinkUp()
	origin.Do("SET", "kept", keptWrite)
	rig.Converged(t, origin, relay, donor, heir.Redis)
	heir.leave()
	origin.Churn(100 << 10)
	rig.Converged(t, origin, relay)

	// The donor's snapshot is ahead of psyncd, which keeps it until the stream gets there.
	uplink.Sever()
	origin.Do("SET", "lost", abandonedWrite)
	rig.Converged(t, origin, donor)
	relay.Do("PSYNCD", "REFRESH")
	rig.Until(t, "the donor to fork", func() bool { return donor.Syncs().Full == 1 })

	origin.Kill()
	heir.Promote()
	heir.Do("CONFIG", "SET", "repl-ping-slave-period", 1)
	repoint(t, relay, heir.Addr)
	s := relay.WaitStatus("the next source to take over", func(s status.Status) bool { return refreshesFrom(s, "local", "ok") == 1 })
	relayWant(t, "failures of the donor", refreshesFrom(s, "replica", "failed"), 1)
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

	conn, err := net.Dial("tcp", relay.Addr)
	relayMust(t, err)
	defer conn.Close()
	relayMust(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	parent, err := replstream.Greet(bufio.NewReader(conn), conn, replstream.Greeting{Port: 1})
	relayMust(t, err)
	relayMust(t, parent.AskSnapshotOnly(&replstream.Want{AtLeast: 1 << 40}))
	answer, err := parent.Sync(replstream.Position{})
	relayMust(t, err)
	if int64(answer.Offset) < end {
		t.Errorf("the snapshot is at %d, want %d or later", answer.Offset, end)
	}
	relayWant(t, "local refreshes", refreshesFrom(relay.Status(), "local", "ok"), 1)
	wantForks(t, origin, 1)
}

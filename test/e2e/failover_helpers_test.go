package e2e

import (
	"net"
	"slices"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// withoutPings keeps a master's offset still unless the test writes.
const withoutPings = "repl-ping-slave-period 3600"

// repoint sends REPLICAOF to a psyncd.
func repoint(t *testing.T, relay *rig.Psyncd, master string) {
	t.Helper()
	host, port, err := net.SplitHostPort(master)
	if err != nil {
		t.Fatal(err)
	}
	relay.Do("REPLICAOF", host, port)
}

func startFleet(t *testing.T, master string, n int) []*rig.Redis {
	t.Helper()
	fleet := make([]*rig.Redis, n)
	for i := range fleet {
		fleet[i] = rig.StartReplica(t, master)
	}
	return fleet
}

// roamer is a replica that can be taken away from its master and brought back.
type roamer struct {
	*rig.Redis
	link *rig.Link
}

func startRoamer(t *testing.T, master string, config ...string) roamer {
	t.Helper()
	link := rig.NewLink(t, master)
	return roamer{rig.StartReplica(t, link.Addr, config...), link}
}

func (r roamer) leave() {
	r.link.Sever()
	r.WaitLinkDown()
}

func (r roamer) comeBack() { r.link.Heal() }

// wantLoads goes by the replicas' own logs, which outlast a restart of psyncd.
func wantLoads(t *testing.T, want int, replicas ...*rig.Redis) {
	t.Helper()
	for _, replica := range replicas {
		// Redis 8 words it otherwise when a stock master gives it a second channel.
		if got := len(replica.Grep("Full resync from")) + len(replica.Grep("initialize RDB channel")); got != want {
			t.Errorf("%s had %d full syncs, want %d", replica, got, want)
		}
	}
}

// wantForks checks a stock server's sync_full.
func wantForks(t *testing.T, master *rig.Redis, want int64) {
	t.Helper()
	if got := master.Syncs(); got.Full != want {
		t.Errorf("%s served %+v, want %d full syncs", master, got, want)
	}
}

// refreshNow sends PSYNCD REFRESH, and waits for a snapshot at or past psyncd's present offset.
func refreshNow(t *testing.T, relay *rig.Psyncd) status.Snapshot {
	t.Helper()
	end := relay.Status().Backlog.End
	relay.Do("PSYNCD", "REFRESH")
	return *relay.WaitStatus("a new snapshot", func(s status.Status) bool {
		return s.Snapshot != nil && s.Snapshot.Offset >= end
	}).Snapshot
}

func refreshesFrom(s status.Status, source, result string) int64 {
	i := slices.IndexFunc(s.Counters.Refreshes, func(c status.RefreshCount) bool { return c.Source == source && c.Result == result })
	if i < 0 {
		return 0
	}
	return s.Counters.Refreshes[i].Count
}

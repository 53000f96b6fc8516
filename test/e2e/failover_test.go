package e2e

import (
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestReplicaOfLastsUntilTheConfiguredUpstreamChanges(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	heir := rig.StartReplica(t, origin.Addr)
	relay := rig.StartPsyncd(t, origin.Addr)
	replica := rig.StartReplica(t, relay.Addr)
	origin.Fill("a", 100<<10)
	rig.Converged(t, origin, heir, relay, replica)

	// The old master lives on, so only the stored address leads to the heir.
	heir.Promote()
	heir.Do("SET", "after", "promotion")
	relay.Do("SLAVEOF", "localhost", heir.Port)
	rig.Converged(t, heir, relay, replica)

	relay.Kill()
	heir.Do("SET", "after", "kill")
	relay.Start()
	rig.Converged(t, heir, relay, replica)
	if info := relay.Info(); info["master_host"] != "localhost" || info.Int("master_port") != int64(heir.Port) {
		t.Errorf("INFO names %s:%s, want localhost:%d", info["master_host"], info["master_port"], heir.Port)
	}

	configured := rig.NewLink(t, heir.Addr).Addr
	relay.Upstream = configured
	relay.Restart()
	heir.Do("SET", "after", "reconfiguration")
	rig.Converged(t, heir, relay, replica)
	if got := relay.Status().Upstream.Addr; got != configured {
		t.Errorf("it follows %s, want the newly configured %s", got, configured)
	}
	wantForks(t, heir, 0)
	wantLoads(t, 1, replica)

	// Going back to the first setting does not revive the REPLICAOF.
	relay.Upstream = origin.Addr
	relay.Restart()
	relay.WaitStatus("the first upstream", func(s status.Status) bool { return s.Upstream.Addr == origin.Addr })
}

func TestBadReplicaOfIsRefused(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr)
	relay.WaitLinkUp()
	for _, c := range []struct {
		args []any
		want string
	}{
		{[]any{"REPLICAOF", "NO", "ONE"}, "dataset"},
		{[]any{"slaveof", "no", "one"}, "dataset"},
		{[]any{"REPLICAOF", "127.0.0.1", "70000"}, "port"},
		{[]any{"REPLICAOF", "127.0.0.1"}, "arguments"},
	} {
		if err := relay.Client.Do(t.Context(), c.args...).Err(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v gives %v, want an error with %q", c.args, err, c.want)
		}
	}
	repoint(t, relay, origin.Addr) // as Sentinel does; it must not cost the link
	origin.Do("SET", "k", "v")
	rig.Converged(t, origin, relay)
	if role, syncs := relay.Info()["role"], origin.Syncs(); role != "slave" || syncs.Full != 1 || syncs.Partial != 0 {
		t.Errorf("role %s after %+v, want slave on its first link", role, syncs)
	}
}

func TestReplicaAwayForThreeFailoversResumes(t *testing.T) {
	t.Parallel()
	master := rig.StartRedis(t, withoutPings)
	relay := rig.StartPsyncd(t, master.Addr)
	away := startRoamer(t, relay.Addr)
	present := rig.StartReplica(t, relay.Addr)
	master.Fill("first", 100<<10)
	rig.Converged(t, master, relay, away.Redis, present)
	away.leave()

	for range 3 {
		heir := rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: master.Addr, Config: []string{withoutPings}})
		load := rig.StartLoad(t, master, rig.Counters)
		load.Advance(10)
		load.Stop()
		rig.Converged(t, master, heir, relay, present)
		master.Kill()
		heir.Promote()
		heir.Do("INCR", "failovers")
		repoint(t, relay, heir.Addr)
		rig.Converged(t, heir, relay, present)
		wantForks(t, heir, 0)
		master = heir
	}

	relay.Restart() // the ids are on disk
	away.comeBack()
	late := rig.StartReplica(t, relay.Addr) // gets a snapshot from three ids ago
	rig.Converged(t, master, relay, away.Redis, present, late)
	wantLoads(t, 1, away.Redis, present, late)
	wantForks(t, master, 0)
}

func TestReplicasMoveToASecondPsyncd(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	first := rig.StartPsyncd(t, origin.Addr)
	toOrigin := rig.NewLink(t, origin.Addr)
	second := rig.StartPsyncd(t, toOrigin.Addr)
	fleet := startFleet(t, first.Addr, 2)
	load := rig.StartLoad(t, origin, rig.Counters)
	load.Advance(10)
	rig.Reached(t, origin.Offset(), rig.Nodes(fleet, second)...)

	// The replicas arrive ahead of the second one, which must wait for the stream.
	toOrigin.BlackHole()
	load.Advance(10)
	rig.Reached(t, origin.Offset(), rig.Nodes(fleet)...)
	first.Kill()
	for _, replica := range fleet {
		replica.ReplicaOf(second.Addr)
	}
	second.WaitStatus("a replica to ask", func(s status.Status) bool { return len(s.Replicas) > 0 })
	toOrigin.Heal()

	load.Advance(10)
	load.Stop()
	rig.Converged(t, origin, rig.Nodes(fleet, second)...)
	wantLoads(t, 1, fleet...)
	wantForks(t, origin, 2)
}

package locate

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestClusterFailoverWhileTheOnlySeedHangs(t *testing.T) {
	t.Parallel()
	shard := rig.StartCluster(t, 2, 1, rig.RedisOptions{}).Shards[1]
	l := closing(t, NewCluster(Options{Addrs: []string{shard.Master.Addr}, Slot: shard.Slot}).Locator)
	wantMaster(t, l, shard.Master.Addr)

	shard.Master.Freeze()
	heir := shard.Replicas[0]
	heir.Do("CLUSTER", "FAILOVER", "TAKEOVER")
	awaitMaster(t, l, heir.Addr)
	shard.Master.Thaw()
	for range 20 {
		wantMaster(t, l, heir.Addr)
	}
}

func TestClusterHostNamesAreUsedOnlyIfPreferred(t *testing.T) {
	t.Parallel()
	cluster := rig.StartCluster(t, 2, 0, rig.RedisOptions{Config: []string{"cluster-announce-hostname localhost"}})
	node := cluster.Nodes[0]
	wantMaster(t, closing(t, NewCluster(Options{Addrs: []string{node.Addr}}).Locator), node.Addr)
	for _, n := range cluster.Nodes {
		n.Do("CONFIG", "SET", "cluster-preferred-endpoint-type", "hostname")
	}
	awaitMaster(t, closing(t, NewCluster(Options{Addrs: []string{node.Addr}}).Locator), fmt.Sprint("localhost:", node.Port))
}

func TestLearnedAddressTakenByAnotherNode(t *testing.T) {
	n := &node{addr: "a:1", id: "known"}
	answers := map[string]answer{}
	if record(reply{node: n, answer: answer{claim: claim{"b:1", 99}, self: "stranger"}}, answers); len(answers) > 0 || n.err == nil {
		t.Errorf("a stranger's answer counts: %v", answers)
	}
}

func TestParseNodes(t *testing.T) {
	const table = `a :7000@17000 myself,master - 0 0 1 connected 0-99 [100-<-b]
b ::1:7001@17001,b.example,tls-port=0,shard-id=x master,fail - 0 0 7 connected 100 200-300 [100->-a]
c 127.0.0.1:7002 slave b 0 0 7 connected
d 127.0.0.1:7003@17003 slave,fail b 0 0 7 disconnected
e :0@0 master,noaddr - 0 0 2 disconnected 400
f 127.0.0.1:7005@17005 handshake - 0 0 0 connected
g 127.0.0.1:7006@17006 slave a 0 0 1 connected
`
	for slot, want := range map[int]string{0: "asked:7000", 99: "asked:7000", 100: "[::1]:7001", 300: "[::1]:7001", 101: "", 400: ""} {
		members, err := parseNodes(table, "asked")
		got := ""
		if i := slices.IndexFunc(members, func(m member) bool { return m.master && m.slots.has(slot) }); i >= 0 {
			got = members[i].addr(false)
		}
		if got != want || err != nil {
			t.Errorf("slot %d: got %q, %v; want %q", slot, got, err, want)
		}
	}

	members, _ := parseNodes(table, "asked")
	got := describe(members, members[1], true)
	peers := map[string]string{"asked:7000": "a", "b.example:7001": "b", "127.0.0.1:7002": "c"}
	if got.claim != (claim{"b.example:7001", 7}) || got.self != "a" || !maps.Equal(got.peers, peers) {
		t.Errorf("got %+v", got)
	}

	for _, bad := range []string{"a b c\n", "a noport master - 0 0 1 connected\n", "a h:1 master - 0 0 x connected\n"} {
		if _, err := parseNodes(bad, ""); err == nil {
			t.Errorf("%q is accepted", bad)
		}
	}
}

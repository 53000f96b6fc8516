package manual

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// follows waits until a replica has the origin's data, and a further write, from the psyncd at addr.
func follows(t *testing.T, origin, replica *rig.Redis, addr string) {
	t.Helper()
	replica.WaitInfo("master_port", addr[strings.LastIndexByte(addr, ':')+1:])
	replica.WaitLinkUp()
	origin.Do("INCR", "written")
	rig.Converged(t, origin, replica)
}

func TestREADME(t *testing.T) {
	s := open(t, "README.md")
	origin, replica := rig.StartRedis(t), rig.StartRedis(t)
	s.addrs[":6379"], s.addrs[":6390"] = origin.Addr, replica.Addr
	mustShow(t, s.run("psyncd"), "repl-backlog-size", "staleness")
	follows(t, origin, replica, s.addr(":6380"))
}

func TestMovingReplicas(t *testing.T) {
	s := open(t, "docs/operations.md")
	origin := rig.StartRedis(t, "requirepass secret")
	replica := rig.StartReplica(t, origin.Addr, "requirepass secret", "masterauth secret")
	follows(t, origin, replica, origin.Addr)
	s.addrs["origin:6379"], s.addrs["replica1:6379"] = origin.Addr, replica.Addr
	s.write("password", "secret\n")
	s.run("Move replicas behind psyncd")
	follows(t, origin, replica, s.addr(":6380"))
	if full := origin.Syncs().Full; full != 1 {
		t.Errorf("the origin served %d full syncs, want only the replica's first", full)
	}
}

func TestPair(t *testing.T) {
	s := open(t, "docs/pair.md")
	origin := rig.StartRedis(t, "requirepass secret")
	peer := rig.StartPsyncd(t, rig.URL(origin.Addr, "", "secret"))
	peer.WaitLinkUp()
	s.addrs["origin:6379"], s.addrs["psyncd-0:6380"], s.addrs["psyncd-1:6380"] = origin.Addr, s.addr(":6380"), peer.Addr
	s.write("password", "secret\n")
	s.run("Run a pair")
	follows(t, origin, rig.StartReplica(t, s.addr(":6380"), "masterauth secret"), s.addr(":6380"))
	if full := origin.Syncs().Full; full != 1 {
		t.Errorf("the origin served %d full syncs, want only the peer's", full)
	}
}

func TestTiers(t *testing.T) {
	s := open(t, "docs/tiers.md")
	origin := rig.StartRedis(t, "requirepass secret")
	s.addrs["parent:6380"] = rig.StartPsyncd(t, rig.URL(origin.Addr, "", "secret")).Addr
	s.write("password", "secret\n")
	s.run("Add tiers")
	follows(t, origin, rig.StartReplica(t, s.addr(":6380"), "masterauth secret"), s.addr(":6380"))
}

func TestCluster(t *testing.T) {
	s := open(t, "docs/cluster.md")
	cluster := rig.StartCluster(t, 2, 0, rig.RedisOptions{})
	replicas := []*rig.Redis{rig.StartRedis(t), rig.StartRedis(t)}
	s.addrs["n1:6379"], s.addrs["n2:6379"] = cluster.Nodes[0].Addr, cluster.Nodes[1].Addr
	s.addrs[":6390"], s.addrs[":6391"] = replicas[0].Addr, replicas[1].Addr
	mustShow(t, s.run("Follow a Cluster"), "/shard/8192")
	for i, shard := range cluster.Shards {
		shard.Master.Do("SET", shard.Tag, i)
		rig.Converged(t, shard.Master, replicas[i])
	}
}

func TestReading(t *testing.T) {
	s := open(t, "docs/reading.md")
	origin, replica := rig.StartRedis(t), rig.StartRedis(t)
	origin.Do("SET", "price", "twelve")
	s.addrs["origin:6379"], s.addrs["replica1:6379"] = origin.Addr, replica.Addr
	mustShow(t, s.run("Read from current replicas"), replica.Addr, "twelve")
}

func TestProbe(t *testing.T) {
	s := open(t, "docs/staleness.md")
	origin := rig.StartRedis(t)
	p := s.serve(origin.Addr)
	replica := rig.StartReplica(t, p.Addr)
	s.addrs["replica1:6379"] = replica.Addr
	mustShow(t, s.run("Probing a replica"), "current")
}

func TestFailover(t *testing.T) {
	s := open(t, "docs/failover.md")
	origin := rig.StartRedis(t)
	candidate, p := rig.StartReplica(t, origin.Addr), s.serve(origin.Addr)
	p.WaitLinkUp()
	follows(t, origin, candidate, origin.Addr)
	candidate.Promote()
	origin.Do("SET", "abandoned", "saved")
	rig.Reached(t, origin.Offset(), p)
	s.addrs["new-master:6379"] = candidate.Addr
	s.run("Follow a failover")
	p.WaitLog("abandoned.aof")
	mustShow(t, s.run("Rewind"), "saved", "errors: 0")
	if got := candidate.Do("GET", "abandoned"); got != "saved" {
		t.Errorf("the abandoned write came back as %v", got)
	}

	s.fill("mymaster", rig.MasterName)
	s.addrs["sentinel1:26379"] = rig.StartSentinels(t, candidate, 1).Nodes[0].Addr
	mustShow(t, s.run("Sentinel"), "1\n", "num-slaves", "num-other-sentinels")
}

func TestRecovery(t *testing.T) {
	s := open(t, "docs/recovery.md")
	origin := rig.StartRedis(t)
	p := s.serve(origin.Addr)
	replica := rig.StartReplica(t, p.Addr)
	follows(t, origin, replica, p.Addr)
	s.addrs["origin:6379"], s.addrs["replica1:6379"] = origin.Addr, replica.Addr
	handBack := slices.DeleteFunc(slices.Clone(s.left), func(c command) bool { return c.section != "The way back" })

	s.run("Rehearse")
	s.run("The origin is alive")
	follows(t, replica, origin, p.Addr)
	s.run("The way back")
	follows(t, origin, replica, p.Addr)

	origin.Kill()
	p.WaitLinkDown()
	s.run("The origin is lost")
	origin.Start("slaveof " + strings.Replace(p.Addr, ":", " ", 1))
	follows(t, replica, origin, p.Addr)
	s.left = append(s.left, handBack...)
	s.run("The way back")
	follows(t, origin, replica, p.Addr)

	origin.Kill()
	s.run("By hand")
	replica.Do("INCR", "written")
	rig.Converged(t, replica, p)
}

func TestRestore(t *testing.T) {
	s := open(t, "docs/restore.md")
	origin := rig.StartRedis(t)
	p := s.serve(origin.Addr)
	p.WaitLinkUp()
	s.addrs["origin:6379"] = origin.Addr
	origin.Do("MSET", "user:42", "Ada", "user:43", "Grace")
	before := origin.Digest()
	origin.Do("FLUSHALL")
	// The files have it once it is acknowledged.
	rig.Until(t, "the ACK", func() bool { return p.Metrics().Sum("psyncd_upstream_acked_offset") >= float64(origin.Offset()) })

	found := s.next("Undo a mistake")
	mustShow(t, found, " db0 FLUSHALL")
	s.fill("255", strings.Fields(found)[0])
	// PERSIST goes between the export and the load.
	s.next("Undo a mistake")
	s.next("Undo a mistake")
	s.run("Keys with an expiry")
	s.run("Undo a mistake")
	mustShow(t, s.run("One key"), "MSET")
	if got, keys := origin.Do("GET", "user:42"), origin.Do("DBSIZE"); got != "Ada" || keys != int64(1) {
		t.Errorf("the key is %v, among %v", got, keys)
	}
	mustShow(t, s.run("How far back"), "restores")
	mustShow(t, s.run("Verify a store"), "ok: ")
	s.run("A change feed")
	rig.Until(t, "a line of the feed", func() bool {
		origin.Do("INCR", "fed")
		return len(s.last.Grep(`"fed"`, `"resume"`)) > 0
	})
	s.run("The whole dataset")
	if after := origin.Digest(); after != before {
		t.Errorf("the digest is %s, and was %s before the mistake", after, before)
	}
}

func TestSecurity(t *testing.T) {
	s := open(t, "docs/security.md")
	certs := rig.NewCerts(t)
	for name, path := range map[string]string{"ca.crt": certs.CA, "psyncd.crt": certs.Cert, "psyncd.key": certs.Key, "server.crt": certs.Cert, "server.key": certs.Key} {
		if err := os.Symlink(path, filepath.Join(s.dir, name)); err != nil {
			t.Fatal(err)
		}
	}
	origin := rig.StartRedisWith(t, rig.RedisOptions{TLS: certs})
	s.addrs["origin:6379"] = origin.Addr
	_, rest, _ := strings.Cut(read(t, "docs/security.md"), "```redis\n")
	line, _, _ := strings.Cut(rest, "\n")
	var acl []any
	for word := range strings.FieldsSeq(line) {
		acl = append(acl, word)
	}
	origin.Do(acl...)
	s.exports = append(s.exports, "export PASSWORD='a long one' PSYNCD_USERS_FILE=users PSYNCD_UPSTREAM_USER=psyncd PSYNCD_UPSTREAM_PASSWORD=PASSWORD")
	s.run("Users and roles")
	s.run("TLS")
	replica := rig.StartRedisWith(t, rig.RedisOptions{TLS: certs, Master: s.addr(":6380"), Config: []string{"masteruser edge", `masterauth "a long one"`}})
	follows(t, origin, replica, s.addr(":6380"))
}

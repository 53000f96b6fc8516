package deploy

import (
	"net"
	"regexp"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// startHAProxy runs the shipped configuration with only its addresses changed.
func startHAProxy(t *testing.T, a, b *rig.Psyncd) (balancer *rig.Process, addr string) {
	t.Helper()
	addr = rig.Addr(t)
	changes := []string{"bind :6380", "bind " + addr}
	for host, relay := range map[string]*rig.Psyncd{"psyncd-a:6380": a, "psyncd-b:6380": b} {
		_, port, _ := net.SplitHostPort(relay.HTTPAddr)
		changes = append(changes, host+" check port 9380", relay.Addr+" check port "+port, host, relay.Addr)
	}
	config := strings.NewReplacer(changes...).Replace(read(t, "haproxy/haproxy.cfg"))
	if left := regexp.MustCompile(`psyncd-\w:|port 9380\b|bind :`).FindString(config); left != "" {
		t.Fatalf("the configuration still has %q", left)
	}
	// Debian puts it where only root's PATH looks.
	return rig.Spawn(t, "sh", "-c", `PATH=$PATH:/usr/sbin exec haproxy -db -f "$0"`, write(t, "haproxy.cfg", config)), addr
}

func TestPairBehindHAProxy(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "repl-backlog-size 64mb")
	origin.Fill("seed", 1<<20)
	linkA, linkB := rig.NewLink(t, origin.Addr), rig.NewLink(t, origin.Addr)
	a, b := rig.StartPsyncd(t, linkA.Addr), rig.StartPsyncd(t, linkB.Addr)
	rig.Converged(t, origin, a, b)
	balancer, addr := startHAProxy(t, a, b)
	// With so long a timeout, only HAProxy can move them.
	replicas := []*rig.Redis{rig.StartReplica(t, addr, "repl-timeout 3600"), rig.StartReplica(t, addr, "repl-timeout 3600")}
	settleOn := func(relay *rig.Psyncd) {
		t.Helper()
		origin.Do("INCR", "counter")
		rig.Converged(t, origin, rig.Nodes(replicas, relay)...)
		for _, replica := range replicas {
			rig.Until(t, "the probe to pass", func() bool {
				return rig.RunPsyncd(t, "probe", "--replica", replica.Addr, "--max-stale", "5s").Code == 0
			})
		}
	}
	settleOn(a)

	// The link of one hangs, so it stays up and ready.
	linkA.BlackHole()
	balancer.WaitLog("Server current/a is DOWN")
	settleOn(b)

	// With both cut off, those that have it all stay down, and a new replica is still served.
	linkA.Sever()
	linkB.Sever()
	b.WaitStatus("a refusal", func(s status.Status) bool { return rig.Count(s.Counters.DownstreamSyncs, status.KindRefused) > 0 })
	late := rig.StartReplica(t, addr, "repl-timeout 3600")
	late.WaitLinkUp()
	if result := rig.RunPsyncd(t, "probe", "--replica", late.Addr, "--max-stale", "5s"); result.Code != 1 {
		t.Errorf("without the origin, the probe exits with %d: %s", result.Code, result.Output())
	}
	replicas = append(replicas, late)
	linkA.Heal()
	settleOn(a)

	linkB.Heal()
	rig.Converged(t, origin, b)
	a.Kill()
	settleOn(b)

	for _, replica := range replicas {
		if n := len(replica.Grep("Full resync from")); n != 1 {
			t.Errorf("%s had %d full syncs, want only its first", replica, n)
		}
	}
	if got := origin.Syncs(); got.Full != 2 {
		t.Errorf("the origin served %+v, want a full sync for each psyncd", got)
	}
}

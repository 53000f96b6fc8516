package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/promote"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// loseOrigin kills it, and returns the count of full syncs among the rest.
func (s *site) loseOrigin() int {
	s.t.Helper()
	s.origin.Kill()
	rest := site{origin: s.replicas[0], replicas: s.replicas[1:]}
	return rest.fullSyncs()
}

func TestPromoteAndTheWayBack(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	relay, old := s.relays[0], s.origin
	way := rig.NewLink(t, relay.Addr)
	chosen := rig.StartReplica(t, way.Addr, tinyBacklog)
	child := rig.StartPsyncd(t, relay.Addr)
	s.relays, s.replicas = append(s.relays, child), append(s.replicas, chosen, rig.StartReplica(t, child.Addr))
	s.converged()
	s.mustRefuse(chosen, "--demote")
	s.mustRefuse(chosen, "--demote", "--dry-run")

	// The chosen replica is far behind when the origin is lost.
	old.Save()
	way.BlackHole()
	old.Churn(1 << 20)
	rig.Reached(t, old.Offset(), relay)
	want, before := old.Digest(), s.loseOrigin()
	if result := s.promote(chosen, "--psyncd", relay.Addr, "--timeout=300ms"); result.Code != 1 || !strings.Contains(result.Stderr, "no closer") {
		t.Fatalf("a replica that is stuck: %+v", result)
	}
	old.Start()
	s.mustRefuse(chosen, "is alive", "--psyncd", relay.Addr)
	old.Do("SET", "after", "its return")
	s.mustRefuse(chosen, "one side's writes must be lost", "--psyncd", relay.Addr, "--demote")
	old.Kill()
	way.Heal()
	s.mustPromote(chosen)
	if chosen.Digest() != want {
		t.Error("the new origin lacks writes that psyncd held")
	}
	if saved, err := os.ReadFile(filepath.Join(chosen.Dir, "redis.conf")); err != nil || strings.Contains(string(saved), "of 127.0.0.1") {
		t.Errorf("it would restart as a replica: %v\n%s", err, saved)
	}

	// Nobody follows the old origin any more, and a finished promotion can be run again.
	old.Start()
	relay.Restart()
	s.mustPromote(chosen, "--psyncd", relay.Addr)
	s.mustPromote(chosen)
	s.writeAndConverge(before)

	old.ReplicaOf(relay.Addr)
	s.replicas = append(s.replicas, old)
	s.converged()
	before = s.fullSyncs()
	s.mustPromote(old, "--demote")
	s.writeAndConverge(before)
}

func TestPromoteDemotesAnOriginThatCameBackWithNothingNew(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	s.origin.Fill("key", 64<<10)
	s.origin.Save()
	s.origin.Churn(64 << 10)
	s.converged()
	want := s.origin.Digest()
	s.relays[0].Do("PSYNCD", "PAUSE")
	s.origin.Kill()
	s.origin.Start()
	s.mustPromote(s.replicas[0], "--demote")
	s.converged()
	if s.origin.Digest() != want {
		t.Error("the site has gone back in time")
	}
}

func TestPromoteBelowAnotherTier(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	child := rig.StartPsyncd(t, s.relays[0].Addr)
	chosen := rig.StartReplica(t, child.Addr, tinyBacklog)
	s.relays, s.replicas = append(s.relays, child), append(s.replicas, chosen)
	s.converged()
	s.mustRefuse(chosen, "the origin "+s.origin.Addr+" is alive")

	child.Do("PSYNCD", "PAUSE")
	s.origin.Churn(256 << 10)
	rig.Reached(t, s.origin.Offset(), s.relays[0])
	want, before := s.origin.Digest(), s.loseOrigin()
	s.mustPromote(chosen)
	if chosen.Digest() != want {
		t.Error("the new origin lacks writes that the upper tier held")
	}
	s.writeAndConverge(before)
}

func TestPromoteLetsWritesGoOnWhenAHandoverFails(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	chosen := s.replicas[0]
	way := rig.NewLink(t, s.relays[0].Addr)
	chosen.ReplicaOf(way.Addr)
	s.converged()
	before := s.roles()
	err := promote.Run(t.Context(), promote.Options{
		Replica: chosen.Addr, Psyncd: s.relays[0].Addr, Demote: true, Timeout: 3 * time.Second,
		Out: atLine{"step 2:", func() {
			way.BlackHole()
			s.origin.Do("SET", "k", "v")
		}},
	})
	if err == nil || !strings.Contains(err.Error(), "step 2") {
		t.Fatalf("a handover to a replica that lacks a write: %v", err)
	}
	if stats, _ := s.origin.Do("INFO", "commandstats").(string); !strings.Contains(stats, "client|unpause") {
		t.Error("the origin's writes were left paused")
	}
	if after := s.roles(); strings.Join(before, " ") != strings.Join(after, " ") {
		t.Errorf("%v has become %v", before, after)
	}
}

func TestPromoteRefusesAMasterThatLacksWrites(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	hasty := s.replicas[0]
	hasty.Promote()
	s.origin.Churn(4096)
	rig.Reached(t, s.origin.Offset(), s.relays[0])
	s.mustRefuse(hasty, "is a master too", "--psyncd", s.relays[0].Addr, "--demote")
	s.origin.Kill()
	s.mustRefuse(hasty, "lacks what psyncd", "--psyncd", s.relays[0].Addr)
}

func TestPromoteChecksRightsFirst(t *testing.T) {
	t.Parallel()
	certs := rig.NewCerts(t)
	users := []string{"requirepass secret", "user link on >wire +@all ~* &*"}
	s := &site{t: t, origin: rig.StartRedisWith(t, rig.RedisOptions{Config: users, TLS: certs}), state: t.TempDir()}
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: "rediss://link:wire@" + s.origin.Addr, TLS: certs, User: "ops", Password: "hunter2", Flags: []string{
		"--user=ops:admin:hunter2", "--upstream-tls-ca", certs.CA, "--upstream-tls-cert", certs.Cert, "--upstream-tls-key", certs.Key,
	}})
	chosen := rig.StartRedisWith(t, rig.RedisOptions{Master: relay.Addr, TLS: certs, Config: append(users, "masteruser link", "masterauth wire")})
	s.relays, s.replicas = []*rig.Psyncd{relay}, []*rig.Redis{chosen}
	s.converged()
	with := func(more ...string) []string {
		return append([]string{"--demote", "--tls-ca", certs.CA, "--tls-cert", certs.Cert, "--tls-key", certs.Key}, more...)
	}
	s.mustRefuse(chosen, "--tls")
	s.mustRefuse(chosen, "--password-file", with()...)
	s.mustRefuse(chosen, "--psyncd-password-file", with("--password=secret")...)
	s.mustRefuse(chosen, "role admin", with("--user=link", "--password=wire")...)
	all := with("--password=secret", "--psyncd-user=ops", "--psyncd-password=hunter2")
	s.mustRefuse(chosen, "masterauth", all...)
	s.origin.Do("CONFIG", "SET", "masteruser", "link")
	s.origin.Do("CONFIG", "SET", "masterauth", "wire")
	for _, lack := range []struct {
		on                 *rig.Redis
		user, command, why string
	}{
		{chosen, "default", "replicaof", "would refuse REPLICAOF NO ONE"},
		{chosen, "default", "multi", "MULTI"},
		{chosen, "link", "psync", "could not sync from " + chosen.Addr},
		{s.origin, "default", "client", "would refuse CLIENT PAUSE"},
	} {
		lack.on.Do("ACL", "SETUSER", lack.user, "-"+lack.command)
		s.mustRefuse(chosen, lack.why, all...)
		lack.on.Do("ACL", "SETUSER", lack.user, "+"+lack.command)
	}
	before := s.fullSyncs()
	if out := s.mustPromote(chosen, all...); strings.Contains(out, "secret") || strings.Contains(out, "hunter2") || strings.Contains(out, "wire") {
		t.Errorf("a password is in:\n%s", out)
	}
	s.writeAndConverge(before)
}

func TestPromoteRefusesUnderSentinel(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	sentinels := rig.StartSentinels(t, s.origin, 1)
	s.origin.Kill()
	rig.Until(t, "Sentinel to subscribe", func() bool { return s.relays[0].Info().Int("psyncd_sentinels") == 1 })
	s.mustRefuse(s.replicas[0], "watched by Sentinel")

	sentinels.Nodes[0].Kill()
	s.relays[0].Upstream = sentinels.URL()
	s.relays[0].Restart()
	s.mustRefuse(s.replicas[0], "follows whom Sentinel names")
}

func TestPromoteRefusesUnderCluster(t *testing.T) {
	t.Parallel()
	cluster := rig.StartCluster(t, 1, 0, rig.RedisOptions{})
	s := &site{t: t, origin: cluster.Shards[0].Master, state: t.TempDir()}
	s.relays = []*rig.Psyncd{rig.StartPsyncd(t, cluster.URL(0))}
	s.replicas = []*rig.Redis{rig.StartReplica(t, s.relays[0].Addr)}
	s.converged()
	s.mustRefuse(s.replicas[0], "follows whom the Cluster names", "--demote")
	s.relays[0].Upstream = s.origin.Addr
	s.relays[0].Restart()
	s.mustRefuse(s.replicas[0], "is a Cluster node", "--demote")
}

func TestPromoteLeavesAnOriginThatHangs(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	hung, chosen := s.origin, s.replicas[0]
	hung.Freeze()
	s.origin, s.replicas = chosen, s.replicas[1:]
	before := s.fullSyncs()
	s.mustPromote(chosen)
	hung.Thaw()
	hung.Do("INCR", "counter")
	s.writeAndConverge(before)
}

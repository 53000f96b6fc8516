package e2e

import (
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// startPair starts two psyncd that are each other's peers, with a replica behind each.
func startPair(t *testing.T) (_ *site, firstsWay *rig.Link) {
	t.Helper()
	s := &site{t: t, origin: rig.StartRedis(t, "repl-backlog-size 64mb"), state: t.TempDir()}
	addrs, way := []string{rig.Addr(t), rig.Addr(t)}, rig.NewLink(t, s.origin.Addr)
	for i, upstream := range []string{way.Addr, s.origin.Addr} {
		relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: upstream, Addr: addrs[i], Flags: []string{"--peer", addrs[0], "--peer", addrs[1]}})
		relay.WaitLinkUp()
		s.relays, s.replicas = append(s.relays, relay), append(s.replicas, rig.StartReplica(t, relay.Addr, tinyBacklog))
	}
	s.converged()
	return s, way
}

func TestPromoteTakesWhatOnlyThePeerHolds(t *testing.T) {
	t.Parallel()
	for name, behind := range map[string]int{"own psyncd behind": 0, "peer behind": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, _ := startPair(t)
			s.relays[behind].Do("PSYNCD", "PAUSE")
			s.origin.Churn(1 << 20)
			rig.Reached(t, s.origin.Offset(), s.relays[1-behind])
			want, lost, chosen := s.origin.Digest(), s.origin, s.replicas[0]
			lost.Kill()
			s.origin, s.replicas = chosen, s.replicas[1:]
			before := s.fullSyncs()
			s.mustPromote(chosen)
			if chosen.Digest() != want {
				t.Error("the new origin lacks writes that a psyncd held")
			}
			s.writeAndConverge(before)
		})
	}
}

func TestPromoteAsksThePeerAboutTheOrigin(t *testing.T) {
	t.Parallel()
	s, way := startPair(t)
	way.Sever()
	s.mustRefuse(s.replicas[0], "is alive")
	before := s.fullSyncs()
	load := rig.StartLoad(t, s.origin, rig.Counters)
	load.Advance(10)
	s.mustPromote(s.replicas[0], "--demote")
	load.Stop()
	if got := counterOf(t, s.origin); got < load.Batches() {
		t.Errorf("%d writes were confirmed, and the new origin has %d", load.Batches(), got)
	}
	s.writeAndConverge(before)
}

func TestPromoteGoesOnWithoutALostPeer(t *testing.T) {
	t.Parallel()
	s, _ := startPair(t)
	chosen := s.replicas[0]
	s.relays[1].Kill()
	if result := s.promote(chosen, "--demote"); result.Code != 1 || !strings.Contains(result.Stderr, "bring the peer") {
		t.Fatalf("a handover without the peer: %+v", result)
	}
	s.origin.Kill()
	s.origin, s.replicas = chosen, s.replicas[1:]
	before := s.fullSyncs()
	if out := s.mustPromote(chosen); !strings.Contains(out, "warning: the peer "+s.relays[1].Addr) {
		t.Errorf("no warning in:\n%s", out)
	}
	chosen.Do("SET", "k", "v")
	s.relays[1].Start()
	s.mustPromote(chosen)
	if got := s.relays[1].Status().Upstream.Addr; got != chosen.Addr {
		t.Errorf("the peer follows %s", got)
	}
	s.writeAndConverge(before)
}

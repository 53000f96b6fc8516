package e2e

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// interrupt kills the victim before a step. If the replica is a master by then, applications overrun its own backlog.
func (s *site) interrupt(victim string, replica *rig.Redis, step int) {
	s.t.Helper()
	write := func() {
		if info := replica.Info(); info["role"] == "master" && info.Int("connected_slaves") == 0 {
			replica.Do("CLIENT", "UNPAUSE") // in place of ten seconds
			replica.Churn(256 << 10)
		}
	}
	if victim == "psyncd" {
		s.killPsyncdAt(replica, step, write)
		return
	}
	s.killCommandAt(replica, step)
	write()
}

func counterOf(t *testing.T, server *rig.Redis) int64 {
	t.Helper()
	n, err := server.Client.IncrBy(context.Background(), "counter", 0).Result()
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func TestPromoteAfterALossSurvivesAKillAtEachStep(t *testing.T) {
	t.Parallel()
	for _, victim := range []string{"command", "psyncd"} {
		t.Run(victim, func(t *testing.T) {
			t.Parallel()
			s, _ := startPair(t)
			for step, steps := 1, 1; step <= steps; step++ {
				lost, chosen := s.origin, s.replicas[0]
				load := rig.StartLoad(t, lost, rig.Mixed)
				load.Advance(10)
				rig.Reached(t, lost.Offset(), s.relays[0])
				lost.Kill()
				load.Stop()
				steps = len(s.steps(chosen))
				held := max(s.relays[0].Info().Int("master_repl_offset"), s.relays[1].Info().Int("master_repl_offset"))
				s.origin, s.replicas = chosen, s.replicas[1:]
				before := s.fullSyncs()

				s.interrupt(victim, chosen, step)
				s.mustPromote(chosen)
				if info := chosen.Info(); info.Int("second_repl_offset") != held+1 || info.Int("repl_backlog_size") != 16384 {
					t.Fatalf("step %d: psyncd held %d, and the new origin has %v", step, held, info)
				}
				s.writeAndConverge(before)
				s.replicas = append(s.replicas, rig.StartReplica(t, s.relays[step%2].Addr, tinyBacklog))
				s.converged()
			}
		})
	}
}

func TestPromoteWithDemoteSurvivesAKillAtEachStep(t *testing.T) {
	t.Parallel()
	for _, victim := range []string{"command", "psyncd"} {
		t.Run(victim, func(t *testing.T) {
			t.Parallel()
			s := startSite(t)
			before := s.fullSyncs()
			for step := range len(s.steps(s.replicas[0], "--demote")) {
				old, chosen := s.origin, s.replicas[0]
				// A running origin needs a backlog that outlasts a restart of psyncd, with or without a promotion.
				old.Do("CONFIG", "SET", "repl-backlog-size", "64mb")
				chosen.Do("CONFIG", "SET", "repl-backlog-size", "16384")
				counted := counterOf(t, old)
				load := rig.StartLoad(t, old, rig.Counters)
				load.Advance(10)

				s.interrupt(victim, chosen, step+1)
				if old.Info()["role"] == "master" {
					if chosen.Info()["role"] == "master" {
						t.Fatalf("step %d: there are two masters", step+1)
					}
					old.Do("CLIENT", "UNPAUSE") // in place of ten seconds
					load.Advance(10)
				}
				s.mustPromote(chosen, "--demote")
				load.Stop()
				// The batch that met the demotion may have counted, and then failed.
				if got := counterOf(t, chosen) - counted; !slices.Contains([]int64{0, 1}, got-load.Batches()) {
					t.Fatalf("step %d: %d writes were confirmed, and the new origin has %d", step+1, load.Batches(), got)
				}
				if port := old.Info()["master_port"]; "127.0.0.1:"+port != s.relays[0].Addr {
					t.Fatalf("the old origin follows port %q", port)
				}
				s.writeAndConverge(before)
			}
		})
	}
}

func TestPromoteGoesOnAfterACrashHasCostPsyncdTheLastWrites(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	relay, chosen := s.relays[0], s.replicas[0]
	relayWant(t, "the exit code", relay.Stop(), 0)
	earlier := filepath.Join(t.TempDir(), "store")
	relayMust(t, os.CopyFS(earlier, os.DirFS(relay.Dir)))
	relay.Start()
	s.origin.Do("SET", "last", "write")
	s.converged()
	want, before := s.origin.Digest(), s.fullSyncs()

	s.killPsyncdAt(chosen, 4, func() { relay.Dir = earlier })
	s.mustPromote(chosen, "--demote")
	relayWant(t, "the new origin's digest", chosen.Digest(), want)
	s.writeAndConverge(before)
}

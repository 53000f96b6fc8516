package rig

import (
	"errors"
	"testing"
)

func TestRestartsKeepThePortAndTheMaster(t *testing.T) {
	t.Parallel()
	origin := StartRedis(t, "requirepass sesame")
	replica := StartReplica(t, origin.Addr, "masterauth sesame")
	origin.Do("SET", "k", "v")
	Converged(t, origin, replica)

	replica.RestartFromDump()
	origin.Do("INCR", "n")
	Converged(t, origin, replica)
	if got := origin.Syncs().Full; got != 1 && replica.Version.AtLeast(4, 0) {
		t.Errorf("%d full syncs, want 1", got)
	}

	origin.RestartEmpty()
	Converged(t, origin, replica)
	if got := replica.Do("GET", "k"); got != nil {
		t.Errorf("k is %v after an empty restart", got)
	}
}

func TestAgreeSeesADivergence(t *testing.T) {
	t.Parallel()
	origin := StartRedis(t)
	replica := StartReplica(t, origin.Addr, "replica-read-only no")
	Converged(t, origin, replica)
	replica.Do("SET", "stray", "1")
	if err := Poll(Patience, func() error { return Agree(origin, replica) }); !errors.As(err, new(finalError)) {
		t.Errorf("got %v, want a final error", err)
	}
}

func TestMixedLoadRunsWithoutErrorsOverTLS(t *testing.T) {
	t.Parallel()
	var certs *Certs
	if VersionOf(t, ServerBinary(t)).AtLeast(6, 0) {
		certs = NewCerts(t)
	}
	origin := StartRedisWith(t, RedisOptions{TLS: certs})
	replica := StartRedisWith(t, RedisOptions{TLS: certs, Master: origin.Addr})
	load := StartLoad(t, origin, Mixed)
	load.Advance(100)
	load.Stop()
	must(t, "the load", load.Err())
	Converged(t, origin, replica)
}

func TestSentinelsAndClusterComeUp(t *testing.T) {
	t.Parallel()
	origin := StartRedis(t, "requirepass sesame")
	StartReplica(t, origin.Addr, "masterauth sesame").WaitLinkUp()
	StartSentinels(t, origin, 2).WaitMaster(origin.Addr)

	for _, shard := range StartCluster(t, 2, 1, RedisOptions{}).Shards {
		shard.Master.Do("SET", shard.Tag+"k", "v")
		Converged(t, shard.Master, shard.Replicas[0])
	}
}

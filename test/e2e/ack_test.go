package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// ackNever is how long a WAIT lasts that must not succeed: past the periodic ACK.
const ackNever = 1500 * time.Millisecond

// writeAndWait writes, sends wait with its timeout on the same connection, and returns the reply as text.
func writeAndWait(t *testing.T, master *rig.Redis, timeout time.Duration, wait ...any) string {
	t.Helper()
	conn := master.Client.Conn()
	defer func() { _ = conn.Close() }()
	if err := conn.Incr(t.Context(), "waited").Err(); err != nil {
		t.Fatal(err)
	}
	reply, err := conn.Do(t.Context(), append(wait, timeout.Milliseconds())...).Result()
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprint(reply)
}

func wantAcked(t *testing.T, master *rig.Redis) {
	t.Helper()
	if got := writeAndWait(t, master, rig.Patience/4, "WAIT", 1); got != "1" {
		t.Fatalf("WAIT 1 gives %s", got)
	}
}

func wantNotAcked(t *testing.T, master *rig.Redis) {
	t.Helper()
	if got := writeAndWait(t, master, ackNever, "WAIT", 1); got != "0" {
		t.Fatalf("WAIT 1 gives %s, want 0", got)
	}
}

// wantAcksOnDemand makes more round trips than the ACK of each second could answer in any patience.
func wantAcksOnDemand(t *testing.T, master *rig.Redis) {
	t.Helper()
	deadline := time.Now().Add(rig.Patience)
	for i := range 3 * int(rig.Patience/time.Second) {
		if wantAcked(t, master); time.Now().After(deadline) {
			t.Fatalf("only %d WAITs were answered: they wait for a periodic ACK", i)
		}
	}
}

func TestAckWritten(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr)
	fleet := startFleet(t, relay.Addr, 2)
	origin.Do("SET", "k", "v")
	rig.Converged(t, origin, rig.Nodes(fleet, relay)...)
	if got := writeAndWait(t, origin, ackNever, "WAIT", 3); got != "1" && got != "0" {
		t.Errorf("WAIT 3 gives %s, but the origin has one replica", got)
	}
	for _, replica := range fleet {
		replica.Kill()
	}
	wantAcksOnDemand(t, origin)
	if origin.Version.AtLeast(7, 2) {
		if got := writeAndWait(t, origin, ackNever, "WAITAOF", 0, 1); got != "[0 0]" {
			t.Errorf("WAITAOF gives %s, but nothing promised an fsync", got)
		}
	}

	// What was acknowledged survives the death of both.
	wantAcked(t, origin)
	digest := origin.Digest()
	relay.Kill()
	origin.Kill()
	relay.Start()
	replica := rig.StartReplica(t, relay.Addr)
	rig.Until(t, "every acknowledged write on a new replica", func() bool {
		got, _ := replica.TryDigest()
		return got == digest
	})
}

func TestAckFsynced(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	relay := rig.StartPsyncd(t, origin.Addr, "--ack", "fsynced")
	relay.WaitLinkUp()
	for range 20 {
		before := origin.Offset()
		wantAcked(t, origin)
		if s := relay.Status(); s.Backlog.Fsynced <= before || s.Upstream.Acked > s.Backlog.Fsynced {
			t.Fatalf("a write after %d is acknowledged (%d), with %d fsynced", before, s.Upstream.Acked, s.Backlog.Fsynced)
		}
	}
	wantAcksOnDemand(t, origin)
	if origin.Version.AtLeast(7, 2) {
		if got := writeAndWait(t, origin, rig.Patience/4, "WAITAOF", 0, 1); got != "[0 1]" {
			t.Errorf("WAITAOF gives %s, want [0 1]", got)
		}
	}
}

func TestAckReplicas(t *testing.T) {
	t.Parallel()
	// With min-slaves-to-write, every write below shows that psyncd counts even while its ACKs stand still.
	origin := rig.StartRedis(t, "min-slaves-to-write 1", "min-slaves-max-lag 30")
	relay := rig.StartPsyncd(t, origin.Addr, "--ack", "replicas:2")
	first := rig.StartReplica(t, relay.Addr)
	origin.WaitInfo("min_slaves_good_slaves", "1")
	first.WaitLinkUp()
	wantNotAcked(t, origin)

	second := rig.StartReplica(t, relay.Addr)
	wantAcksOnDemand(t, origin)
	want := origin.Do("GET", "waited")
	if a, b := first.Do("GET", "waited"), second.Do("GET", "waited"); a != want || b != want {
		t.Errorf("the replicas have %v and %v after a WAIT for %v", a, b, want)
	}

	second.Freeze()
	wantNotAcked(t, origin)
	third := rig.StartReplica(t, relay.Addr) // any two will do
	wantAcked(t, origin)
	second.Thaw()
	rig.Converged(t, origin, relay, first, second, third)
	if syncs := origin.Syncs(); syncs.Full != 1 || syncs.Partial != 0 {
		t.Errorf("the origin served %+v, want psyncd's first link only", syncs)
	}
}

func TestFailoverCommandCannotPromotePsyncd(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr)
	replica := rig.StartReplica(t, relay.Addr)
	wantAcked(t, origin)
	if origin.Version.AtLeast(6, 2) {
		origin.Do("FAILOVER")
		origin.WaitInfo("master_failover_state", "no-failover")
	}
	if ours, theirs := relay.Info()["role"], origin.Info()["role"]; ours != "slave" || theirs != "master" {
		t.Fatalf("psyncd is %s and the origin %s", ours, theirs)
	}
	origin.Do("SET", "still", "writable")
	rig.Converged(t, origin, relay, replica)
	wantForks(t, origin, 1)
}

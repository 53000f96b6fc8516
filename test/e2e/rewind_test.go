package e2e

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	keptWrite      = "written before the fork"
	abandonedWrite = "written past the fork"
)

// forkedHistory is an origin whose heir has missed its last writes, with
// replicas of psyncd on each side of that point.
type forkedHistory struct {
	origin *rig.Redis
	relay  *rig.Psyncd
	heir   roamer
	fork   int64
	// before, at and pastAway are away; past is connected.
	before, at, pastAway roamer
	past                 *rig.Redis
}

// forkHistory attaches the replicas to relay, which follows origin, perhaps through other tiers.
func forkHistory(t *testing.T, origin *rig.Redis, relay *rig.Psyncd) *forkedHistory {
	t.Helper()
	relay.WaitLinkUp()
	f := &forkedHistory{
		origin: origin, relay: relay, heir: startHeir(t, origin), past: rig.StartReplica(t, relay.Addr),
		before: startRoamer(t, relay.Addr), at: startRoamer(t, relay.Addr), pastAway: startRoamer(t, relay.Addr),
	}
	origin.Fill("base", 200<<10)
	rig.Converged(t, origin, f.heir.Redis, f.before.Redis, f.at.Redis, f.pastAway.Redis, f.past)
	f.before.leave()

	origin.Pipeline([]any{"SELECT", 3}, []any{"SET", "kept", keptWrite})
	rig.Converged(t, origin, f.heir.Redis, f.at.Redis)
	f.at.leave()
	f.heir.leave()
	f.fork = f.heir.Offset()

	origin.Pipeline([]any{"SELECT", 3}, []any{"SET", "lost", abandonedWrite})
	origin.Fill("lost", 200<<10)
	rig.Converged(t, origin, relay, f.past, f.pastAway.Redis)
	f.pastAway.leave()
	return f
}

func startHeir(t *testing.T, origin *rig.Redis) roamer {
	t.Helper()
	link := rig.NewLink(t, origin.Addr)
	return roamer{rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: link.Addr, Config: []string{withoutPings}}), link}
}

func (f *forkedHistory) failOver() {
	f.origin.Kill()
	f.heir.Promote()
	f.heir.Do("SET", "new", "history")
}

// settle brings everyone back, once the new history has passed every old
// offset so that only the ids tell them apart.
func (f *forkedHistory) settle(t *testing.T, relays ...rig.Node) {
	t.Helper()
	f.heir.Fill("new", 400<<10)
	rig.Converged(t, f.heir.Redis, relays...)
	f.before.comeBack()
	f.at.comeBack()
	f.pastAway.comeBack()
	rig.Converged(t, f.heir.Redis, f.before.Redis, f.at.Redis, f.pastAway.Redis, f.past)
	wantLoads(t, 1, f.before.Redis, f.at.Redis)
	wantLoads(t, 2, f.pastAway.Redis, f.past)
	// Wrong bytes can also end in a full sync, when a replica trips over them.
	syncs := f.relay.Status().Counters.DownstreamSyncs
	if !slices.ContainsFunc(syncs, func(s status.SyncCount) bool { return s.Reason == "past_fork" && s.Count > 0 }) {
		t.Errorf("no replica was found to be past the fork point: %+v", syncs)
	}
}

// abandonedFileInLog returns the contents of the file that psyncd's log names for a rewind.
func abandonedFileInLog(t *testing.T, relay *rig.Psyncd) []byte {
	t.Helper()
	var line struct{ File string }
	if err := json.Unmarshal([]byte(relay.WaitLog("abandoned_bytes")), &line); err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(line.File)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func pipeInto(t *testing.T, server *rig.Redis, commands []byte) {
	t.Helper()
	pipe := exec.Command(rig.Tool(t, "cli"), rig.CLIArgs(server.Addr, "--pipe")...)
	pipe.Stdin = bytes.NewReader(commands)
	if out, err := pipe.CombinedOutput(); err != nil {
		t.Fatalf("redis-cli --pipe: %v: %s", err, out)
	}
}

func TestRewindToALaggingMaster(t *testing.T) {
	t.Parallel()
	for name, head := range map[string]int{"still behind": 0, "since overtaken": 400 << 10} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := rig.StartRedis(t, withoutPings)
			relay := rig.StartPsyncd(t, origin.Addr)
			f := forkHistory(t, origin, relay)
			lost := origin.Offset() - f.fork
			f.failOver()
			if head > 0 {
				f.heir.Churn(head)
			}
			repoint(t, relay, f.heir.Addr)
			f.settle(t, relay)

			wantForks(t, f.heir.Redis, 0)
			if n := rig.Count(relay.Status().Counters.UpstreamSyncs, status.KindRewind); n != 1 {
				t.Errorf("%d rewinds, want 1", n)
			}
			saved := abandonedFileInLog(t, relay)
			if int64(len(saved)) < lost || !bytes.Contains(saved, []byte(abandonedWrite)) || bytes.Contains(saved, []byte(keptWrite)) {
				t.Errorf("the file has %d bytes, starting %.120q; want the %d past the fork point", len(saved), saved, lost)
			}

			// The file replays, into the right database, as docs/failover.md says.
			pipeInto(t, f.heir.Redis, saved)
			if got := f.heir.Do("EVAL", "redis.call('select', 3) return redis.call('get', 'lost')", 0); got != abandonedWrite {
				t.Errorf("the replayed write is %v", got)
			}
		})
	}
}

func TestRewindPastTheSnapshot(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	relay := rig.StartPsyncd(t, origin.Addr)
	f := forkHistory(t, origin, relay)
	if snapshot := refreshNow(t, relay); snapshot.Offset <= f.fork {
		t.Fatalf("the snapshot at %d is not past the fork point %d", snapshot.Offset, f.fork)
	}
	f.failOver()
	repoint(t, relay, f.heir.Addr)
	f.settle(t, relay)
	// The link itself resumes; only those past the fork point need a snapshot, and they share it.
	if syncs := f.heir.Syncs(); syncs.Partial != 1 || syncs.Full > 1 {
		t.Errorf("the new master served %+v, want one partial and at most one full sync", syncs)
	}
}

func TestKilledDuringARewind(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	relay := rig.StartPsyncd(t, origin.Addr)
	f := forkHistory(t, origin, relay)
	lost := origin.Offset() - f.fork
	relay.Stop()
	f.failOver()
	store := filepath.Join(t.TempDir(), "store")
	if err := os.CopyFS(store, os.DirFS(relay.Dir)); err != nil {
		t.Fatal(err)
	}

	// The rewind begins when the new master has agreed to resume at the fork point.
	crash := func(p *rig.Psyncd, delay time.Duration) {
		link := rig.NewLink(t, f.heir.Addr)
		pid := make(chan int, 1)
		link.At("+CONTINUE", func() {
			victim := <-pid
			time.AfterFunc(delay, func() { _ = syscall.Kill(victim, syscall.SIGKILL) })
		})
		p.Upstream = link.Addr
		p.Launch()
		pid <- p.Pid()
		p.Wait()
		p.Start()
		rig.Converged(t, f.heir.Redis, p)
		files, _ := filepath.Glob(filepath.Join(p.Dir, "*.abandoned.aof"))
		t.Logf("killed after %s: %d files, %d rewinds after the restart", delay, len(files), rig.Count(p.Status().Counters.UpstreamSyncs, status.KindRewind))
		if !slices.ContainsFunc(files, func(path string) bool {
			data, _ := os.ReadFile(path)
			return int64(len(data)) >= lost
		}) {
			t.Errorf("none of %v has the %d abandoned bytes", files, lost)
		}
	}
	for _, micros := range []int{0, 500, 1000, 2000, 4000, 8000, 16000} {
		twin := rig.NewPsyncd(t, rig.PsyncdOptions{})
		if err := os.CopyFS(twin.Dir, os.DirFS(store)); err != nil {
			t.Fatal(err)
		}
		crash(twin, time.Duration(micros)*time.Microsecond)
		replica := rig.StartReplica(t, twin.Addr)
		rig.Converged(t, f.heir.Redis, replica)
		replica.Kill()
		twin.Kill()
	}
	crash(relay, time.Millisecond)
	f.settle(t, relay)
	wantForks(t, f.heir.Redis, 0)
}

func TestNoRewindWithoutAUsableForkPoint(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ syncsAfterFork, promotedTwice bool }{
		"before what is held":     {syncsAfterFork: true},
		"forgotten by the master": {promotedTwice: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := rig.StartRedis(t, withoutPings)
			heir := startHeir(t, origin)
			relay := rig.NewPsyncd(t, rig.PsyncdOptions{Upstream: origin.Addr})
			if !c.syncsAfterFork {
				relay.Start()
				relay.WaitLinkUp()
			}
			origin.Do("SET", "kept", keptWrite)
			rig.Converged(t, origin, heir.Redis)
			heir.leave()
			origin.Do("SET", "lost", abandonedWrite)
			if c.syncsAfterFork {
				relay.Start()
			}
			replica := rig.StartReplica(t, relay.Addr)
			rig.Converged(t, origin, relay, replica)

			origin.Kill()
			heir.Promote()
			if c.promotedTwice {
				heir.ReplicaOf(origin.Addr)
				heir.Promote()
			}
			heir.Fill("new", 100<<10)
			repoint(t, relay, heir.Addr)
			rig.Converged(t, heir.Redis, relay, replica)
			wantForks(t, heir.Redis, 1)
			wantLoads(t, 2, replica)
		})
	}
}

// A fresh master's snapshot says database 0, and counts on its own next SELECT.
func TestGoingBackToTheOldMasterKeepsTheDatabase(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	heir := startHeir(t, origin)
	heir.WaitLinkUp()
	relay := rig.StartPsyncd(t, origin.Addr)
	relay.WaitLinkUp()
	origin.Pipeline([]any{"SELECT", 3}, []any{"INCR", "n"})
	rig.Converged(t, origin, heir.Redis, relay)

	heir.Promote()
	repoint(t, relay, heir.Addr)
	rig.Converged(t, heir.Redis, relay)
	relay.WaitLinkUp()
	refreshNow(t, relay)
	early := rig.StartReplica(t, relay.Addr)
	rig.Converged(t, heir.Redis, early)

	origin.Pipeline([]any{"SELECT", 3}, []any{"INCR", "n"}) // the stream has no second SELECT
	repoint(t, relay, origin.Addr)
	rig.Converged(t, origin, relay, early)
	rig.Converged(t, origin, rig.StartReplica(t, relay.Addr))
}

package main

import (
	"errors"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// The scenarios in this file are about everyday rates and large fleets.

// loneCPU is the tier's CPU while commands come one by one at an interval.
func loneCPU(replicas int, interval time.Duration) func(tier) run {
	return func(middle tier) run {
		return func(t *trial) {
			l, s := t.relay(middle, generatedDataset(0), t.workload(pacedSets))
			t.join(l, s, replicas, fullSync)
			t.warmUp(l)
			from := l.sent
			t.measure(func() {
				_, err := l.pace(interval, 1, after(t.duration()))
				t.must(err)
			}, s)
			t.record(coreShare, 100*t.sample.TierCPU/t.sample.Seconds)
			t.record(setsPerSecond, float64(l.work.commands(l.sent)-l.work.commands(from))/t.sample.Seconds)
			t.finish(l, s)
		}
	}
}

// fleetDelay is delay for a psyncd that may use that many cores, one of them the load's.
func fleetDelay(replicas, cores int) run {
	return delay(replicas)(func(t *trial, upstream string) *server {
		if cores > 1 {
			return t.startPsyncd(anyCore, upstream)
		}
		return t.startPsyncd(t.place.tier, upstream)
	})
}

// crowd has all the replicas ask at once, and then follow lone commands.
func crowd(replicas int64) func(tier) run {
	return func(middle tier) run {
		return func(t *trial) {
			l, s := t.relay(middle, t.dataset(1000), t.workload(pacedSets))
			t.join(l, s, 1, fullSync)
			t.warmUp(l)
			before, n := t.peak(s), t.scaled(replicas)
			t.measure(func() {
				t.join(l, s, int(n)-1, fullSync)
				_, err := l.pace(200*time.Millisecond, 1, after(2*t.duration()))
				t.must(err)
			}, s)
			count, err := threads(s.cmd.Process.Pid)
			t.must(err)
			t.record(threadCount, float64(count))
			t.record(kibPerReplica, float64(t.peak(s)-before)/1024/float64(n))
			t.finish(l, s)
		}
	}
}

// waitingCPU has the replicas wait for a refresh from an origin whose save takes hours.
func waitingCPU(replicas int64) run {
	return func(t *trial) {
		l, origin := t.realOrigin(t.workload(pacedSets))
		s := t.startPsyncd(t.place.tier, origin.addr, "--max-replay", "none")
		client := rig.Client(t, rig.ClientOptions(origin.addr))
		t.must(errors.Join(client.Set(t.ctx, "key", 1, 0).Err(), client.ConfigSet(t.ctx, "rdb-key-save-delay", "2000000000").Err()))
		defer client.ShutdownNoSave(t.ctx) // which also ends its child
		waiters, err := l.connect(s.addr, nil, int(t.scaled(replicas)), fullSync)
		t.must(err)
		t.must(psyncAll(waiters))
		t.must(l.until(after(3 * t.duration())))
		t.measure(func() { t.must(l.until(after(10 * t.duration()))) }, s)
		t.record(coreShare, 100*t.sample.TierCPU/t.sample.Seconds)
		if slowest(waiters) != fullSync {
			t.Fatalf("the replicas did not wait")
		}
	}
}

// untilCurrent times a real replica from REPLICAOF until it has all that the origin has.
// Through psyncd, the stream first grows to just short of the next refresh.
func untilCurrent(behindPsyncd bool) run {
	return func(t *trial) {
		keys := t.scaled(1_000_000)
		l, origin := t.realOrigin(newWorkload(int(keys), 1, randomValues(datasetValue)))
		client := rig.Client(t, rig.ClientOptions(origin.addr))
		t.join(l, origin, 1, fullSync) // it shows when the origin has taken the writes
		source := origin
		if behindPsyncd {
			// Before the first write, since a later fork would add a SELECT to the stream.
			source = t.startPsyncd(t.place.tier, origin.addr, "--snapshot-from", "replicas,origin")
			t.startRedisOn(t.place.load, source.addr)
		}
		if t.warmUp(l); behindPsyncd {
			t.ageSnapshot(l, source)
		}
		offset, err := rig.ReadInfo(client)
		t.must(err)
		newcomer := t.startRedisOn(t.place.load, "")
		asker := rig.Client(t, rig.ClientOptions(newcomer.addr))
		t.measure(func() {
			t.must(asker.ReplicaOf(t.ctx, "127.0.0.1", port(source.addr)).Err())
			newcomer.await("the new replica to be current", func() error {
				info, err := rig.ReadInfo(asker)
				if err == nil && (info["master_link_status"] != "up" || info.Int("slave_repl_offset") < offset.Int("master_repl_offset")) {
					err = errors.New("it is behind")
				}
				return err
			})
		}, source)
		t.record(elapsedMs, t.sample.Seconds*1e3)
		if got, err := asker.DBSize(t.ctx).Result(); err != nil || got != keys {
			t.Fatalf("the new replica has %d keys: %v", got, err)
		}
	}
}

// ageSnapshot has psyncd take a snapshot, and finds by trial how long the replay
// gets before a refresh. It then writes until the next one is nearly due.
func (t *trial) ageSnapshot(l *load, s *server) {
	step := max(int64(len(l.work.lap))/100, 1)
	look := func() (snapshot, replay int64, busy bool) {
		st, err := s.status()
		t.must(err)
		if st.Snapshot == nil {
			return 0, 0, true
		}
		return st.Snapshot.Offset, st.Backlog.End - st.Snapshot.Offset, refreshing(st)
	}
	settle := func() (snapshot, replay int64) {
		time.Sleep(250 * time.Millisecond) // psyncd looks for a due refresh ten times a second
		s.await("the refresh to end", func() error {
			var busy bool
			if snapshot, replay, busy = look(); busy {
				return errors.New("it goes on")
			}
			return nil
		})
		return snapshot, replay
	}
	settle()
	t.must(rig.Client(t, rig.ClientOptions(s.addr)).Do(t.ctx, "PSYNCD", "REFRESH").Err())
	first, longest := settle()
	for {
		t.must(l.floodBytes(step))
		snapshot, replay := settle()
		if snapshot != first {
			break
		}
		longest = replay
	}
	t.must(l.floodBytes(max(longest-step/2, 1)))
	_, replay := settle()
	progress("    the replay is %d bytes, and was %d before the last refresh", replay, longest)
}

// refreshing reports whether more refreshes have begun than have ended.
func refreshing(st status.Status) bool {
	var running int64
	for _, d := range st.Decisions {
		if d.Kind == status.KindRefresh {
			running++
		}
	}
	for _, ended := range st.Counters.Refreshes {
		running -= ended.Count
	}
	return running > 0
}

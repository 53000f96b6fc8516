package main

import (
	"os"
	"path/filepath"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// sessionKeys makes a lap of about 50 MB: too long for zstd to see it
// repeat, which is why a smoke run does not shorten it.
const sessionKeys = 100_000

// sessionDataset has a real server write the snapshot, since Redis compresses
// each value with LZF first and leaves zstd less to gain.
func (t *trial) sessionDataset() dataset {
	work := newWorkload(int(t.scaled(sessionKeys)), 2, sessionValue)
	l, s := t.realOrigin(work)
	t.join(l, s, 1, fullSync)
	t.warmUp(l)
	t.must(rig.Client(t, rig.ClientOptions(s.addr)).Save(t.ctx).Err())
	t.must(l.dismiss(l.replicas))
	rdb, err := os.ReadFile(filepath.Join(s.dir, "dump.rdb"))
	t.must(err)
	s.stop(os.Kill)
	return storedDataset(rdb)
}

// twoTiers puts two psyncd on the tier's core, with a compression between them.
func twoTiers(compression string) run {
	return func(t *trial) {
		var parent *server
		both := func(t *trial, upstream string) *server {
			parent = t.startPsyncd(t.place.tier, upstream)
			return t.startPsyncd(t.place.tier, parent.addr, "--upstream-compression", compression)
		}
		l, child := t.relay(both, t.sessionDataset(), newWorkload(sessionKeys, 3, sessionValue))
		t.join(l, child, 1, fullSync)

		var before status.Counters
		recordRatio := func(m metric) {
			st, err := child.status()
			t.must(err)
			now := st.Counters
			t.record(m, float64(now.StreamIn+now.SnapshotIn-before.StreamIn-before.SnapshotIn)/float64(now.WireIn-before.WireIn))
			before = now
		}
		recordRatio(snapshotRatio)

		t.paceLone(l, after(t.duration()))
		recordRatio(loneRatio)

		from := l.sent
		used := t.floodFor(l, parent, child)
		recordRatio(floodRatio)
		gigabytes := float64(l.sent-from) / 1e9
		t.record(parentCPU, used[0].Seconds()/gigabytes)
		t.record(childCPU, used[1].Seconds()/gigabytes)
		t.finish(l, child)
	}
}

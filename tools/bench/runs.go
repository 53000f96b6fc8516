package main

import (
	"net"
	"syscall"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// A run is the body of a trial.
type run func(t *trial)

const (
	datasetKeys = 3_000_000
	backlogSize = 256 << 20
)

// A shape is how many keys a stream goes over, and how large their values are.
type shape struct{ keys, valueSize int }

var (
	smallSets = shape{100_000, 64}
	largeSets = shape{1_000, 16 << 10}
	// Paced runs are short, and warming up many keys would outlast them.
	pacedSets = shape{1_000, 64}
)

func (t *trial) workload(s shape) *workload {
	return newWorkload(int(t.scaled(int64(s.keys))), 1, randomValues(s.valueSize))
}

func (t *trial) dataset(keys int64) dataset { return generatedDataset(int(t.scaled(keys))) }

// floodFor measures the stream's rate as the slowest replica sees it.
func (t *trial) floodFor(l *load, servers ...*server) []time.Duration {
	from := l.sent
	used := t.measure(func() { t.must(l.flood(after(t.duration()))) }, servers...)
	t.record(streamMBps, float64(l.sent-from)/1e6/t.sample.Seconds)
	t.record(tierCPU, t.sample.TierCPU*1e9/float64(l.sent-from))
	t.record(setsPerSecond, float64(l.work.commands(l.sent)-l.work.commands(from))/t.sample.Seconds)
	return used
}

func throughput(sets shape, replicas int) func(tier) run {
	return func(middle tier) run {
		return func(t *trial) {
			l, s := t.relay(middle, generatedDataset(0), t.workload(sets))
			t.join(l, s, replicas, fullSync)
			t.warmUp(l)
			t.floodFor(l, s)
			t.finish(l, s)
		}
	}
}

func withTLS(body func(tier) run) func(tier) run {
	return func(middle tier) run {
		return func(t *trial) {
			t.certs = rig.NewCerts(t)
			body(middle)(t)
		}
	}
}

// paceLone sends 1,000 lone commands a second.
func (t *trial) paceLone(l *load, done func() bool) []time.Duration {
	delays, err := l.pace(time.Millisecond, 1, done)
	t.must(err)
	return delays
}

// measureDelay repeats a paced round until the time is up.
func (t *trial) measureDelay(l *load, s *server, round func() []time.Duration) {
	t.warmUp(l)
	t.paceLone(l, after(t.duration()/10))
	var delays []time.Duration
	from := l.sent
	t.measure(func() {
		for done := after(t.duration()); !done(); {
			delays = append(delays, round()...)
		}
	}, s)
	t.sample.Delays = histogram(delays)
	t.record(delayP50, float64(percentile(delays, 50))/1e3)
	t.record(delayP99, float64(percentile(delays, 99))/1e3)
	t.record(setsPerSecond, float64(l.work.commands(l.sent)-l.work.commands(from))/t.sample.Seconds)
	t.finish(l, s)
}

func delay(replicas int) func(tier) run {
	return func(middle tier) run {
		return func(t *trial) {
			l, s := t.relay(middle, generatedDataset(0), t.workload(pacedSets))
			t.join(l, s, replicas, fullSync)
			t.measureDelay(l, s, func() []time.Duration { return t.paceLone(l, after(t.duration())) })
		}
	}
}

// disturbedDelay times 16 live replicas for as long as ten others need to catch up from an offset.
func (t *trial) disturbedDelay(l *load, s *server, from int64) {
	t.join(l, s, 16, l.sent)
	t.measureDelay(l, s, func() []time.Duration {
		others, err := l.connect(s.addr, nil, 10, from)
		t.must(err)
		for _, r := range others {
			r.background = true
		}
		t.must(psyncAll(others))
		goal := l.sent
		delays := t.paceLone(l, func() bool { return l.sent > goal && slowest(others) >= goal })
		t.must(l.dismiss(others))
		return delays
	})
}

func delayBesideSnapshots(middle tier) run {
	return func(t *trial) {
		l, s := t.relay(middle, t.dataset(datasetKeys), t.workload(pacedSets))
		t.disturbedDelay(l, s, fullSync)
	}
}

func delayBesideCatchUp(middle tier) run {
	return func(t *trial) {
		l, s := t.relay(middle, generatedDataset(0), t.workload(pacedSets))
		t.fill(l, s, t.scaled(backlogSize))
		t.disturbedDelay(l, s, 0)
	}
}

func snapshotTime(middle tier) run {
	return func(t *trial) {
		l, s := t.relay(middle, t.dataset(datasetKeys), t.workload(pacedSets))
		replicas, err := l.connect(s.addr, nil, 1, fullSync)
		t.must(err)
		t.measure(func() {
			t.must(psyncAll(replicas))
			t.must(l.drain())
		}, s)
		t.record(elapsedMs, t.sample.Seconds*1e3)
		t.finish(l, s)
	}
}

// memory has all the replicas take the snapshot at once, and then the stream at full speed.
func memory(keys int64, replicas int) func(tier) run {
	return func(middle tier) run {
		return func(t *trial) {
			l, s := t.relay(middle, t.dataset(keys), t.workload(smallSets))
			t.measure(func() {
				t.join(l, s, replicas, fullSync)
				t.must(l.flood(after(t.duration())))
			}, s)
			t.finish(l, s)
		}
	}
}

// memoryAtSize has one replica read a multiple of the dataset and backlog while 127 follow the stream.
func memoryAtSize(times int64) run {
	return func(t *trial) {
		l, s := t.relay(psyncd(), t.dataset(times*datasetKeys), t.workload(smallSets))
		t.measure(func() {
			t.fill(l, s, t.scaled(times*backlogSize))
			t.join(l, s, 127, l.sent)
			t.join(l, s, 1, fullSync)
			t.must(l.flood(after(t.duration())))
		}, s)
		t.finish(l, s)
	}
}

// originCPU writes at a fixed rate, since an origin's cost per SET depends on how many it handles at once.
func originCPU(replicas int, behindPsyncd bool) run {
	return func(t *trial) {
		l, origin := t.realOrigin(t.workload(smallSets))
		source := origin
		if behindPsyncd {
			source = t.startPsyncd(t.place.load, origin.addr)
		}
		t.join(l, source, replicas, fullSync)
		t.warmUp(l)
		from := l.sent
		t.measure(func() {
			_, err := l.pace(2*time.Millisecond, 50, after(t.duration()))
			t.must(err)
		}, origin)
		sets := float64(l.work.commands(l.sent) - l.work.commands(from))
		t.record(cpuPerSet, t.sample.TierCPU*1e6/sets)
		t.record(setsPerSecond, sets/t.sample.Seconds)
		t.must(l.dismiss(l.replicas))
	}
}

func readyOnLargeStore(t *trial) {
	l, s := t.relay(psyncd("--max-disk", "12gb"), generatedDataset(0), t.workload(largeSets))
	t.measure(func() { t.fill(l, s, t.scaled(10<<30)) }, s)
	t.record(streamMBps, float64(l.sent)/1e6/t.sample.Seconds)
	l.endFeed()
	t.record(readyAfterKill, t.restart(l, s, syscall.SIGKILL))
	t.record(readyAfterStop, t.restart(l, s, syscall.SIGTERM))

	st, err := s.status()
	t.must(err)
	if st.Backlog.Start != 0 {
		t.Fatalf("the store is smaller than intended: its backlog starts at %d", st.Backlog.Start)
	}
}

// restart returns the milliseconds from starting psyncd again until a replica
// that is a lap behind has stream bytes from it.
func (t *trial) restart(l *load, s *server, signal syscall.Signal) float64 {
	s.stop(signal)
	from := l.work.advance(l.sent-int64(len(l.work.lap))-1, 1)
	began := time.Now()
	s.start()
	for late := after(patience); ; time.Sleep(time.Millisecond) {
		conn, err := net.Dial("tcp", s.addr)
		if err == nil {
			t.must(conn.Close())
			break
		}
		if t.must(s.alive()); late() {
			t.must(err)
		}
	}
	replicas, err := l.connect(s.addr, nil, 1, from)
	t.must(err)
	t.must(psyncAll(replicas))
	t.must(l.until(func() bool { return replicas[0].offset > from }))
	took := time.Since(began)
	t.must(l.dismiss(replicas))
	return took.Seconds() * 1e3
}

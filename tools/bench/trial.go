package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// A trial is one run of one side of a scenario, with fresh servers and files.
type trial struct {
	rig.T
	ctx    context.Context
	opts   *options
	place  placement
	name   string
	certs  *rig.Certs // set for TLS on every link
	sample sample
}

// perform runs the body and cleans up after it. The body watches ctx itself.
func (t *trial) perform(ctx context.Context, body run) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	t.ctx, t.sample = ctx, sample{Values: map[metric]float64{}}
	var log strings.Builder
	if !rig.Run(context.WithoutCancel(ctx), &log, func(rt rig.T) { t.T = rt; body(t) }) {
		return errors.New(strings.TrimSpace(log.String()))
	}
	return nil
}

// A tier starts what stands in the middle.
type tier func(t *trial, upstream string) *server

func stock(config ...string) tier {
	return func(t *trial, upstream string) *server { return t.startRedis(upstream, config...) }
}

func psyncd(flags ...string) tier {
	return func(t *trial, upstream string) *server { return t.startPsyncd(t.place.tier, upstream, flags...) }
}

func (t *trial) must(err error) {
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// scaled shrinks a count or a size for a smoke run.
func (t *trial) scaled(n int64) int64 { return max(int64(float64(n)*t.opts.scale), 1) }

// duration is how long a timed phase lasts.
func (t *trial) duration() time.Duration {
	return max(time.Duration(t.scaled(int64(t.opts.duration))), 100*time.Millisecond)
}

// tlsConfig suits both ends of a link, and is nil without TLS.
func (t *trial) tlsConfig() *tls.Config {
	if t.certs == nil {
		return nil
	}
	config := t.certs.Client()
	config.ServerName = "127.0.0.1"
	return config
}

// relay starts the played origin and the tier, and returns when the tier holds the dataset.
func (t *trial) relay(start tier, data dataset, work *workload) (*load, *server) {
	o, err := startOrigin(t.ctx, data, t.tlsConfig())
	t.must(err)
	s := start(t, o.addr)
	synced := <-o.synced
	t.must(synced.err)
	l := t.newLoad(synced.link, work)
	l.snapshot = snapshotCheck{size: data.size, sum: synced.sum, verbatim: s.http != ""}
	return l, s
}

// realOrigin starts a stock master and a load that writes to it as a client.
// With its PINGs off, the stream that it makes is the very bytes that it is sent.
func (t *trial) realOrigin(work *workload) (*load, *server) {
	s := t.startRedis("", "--repl-ping-replica-period", "3600")
	client, err := dial(t.ctx, s.addr, nil)
	t.must(err)
	return t.newLoad(client, work), s
}

func (t *trial) newLoad(feed *link, work *workload) *load {
	l, err := newLoad(t.ctx, feed, work, t.opts.window)
	t.must(err)
	t.Cleanup(l.close)
	return l
}

func (t *trial) join(l *load, s *server, n int, from int64) []*replica {
	replicas, err := l.join(s.addr, t.tlsConfig(), n, from)
	t.must(err)
	return replicas
}

// fill puts n bytes of stream into the tier, and leaves no replica behind.
func (t *trial) fill(l *load, s *server, n int64) {
	tail := t.join(l, s, 1, l.sent)
	t.must(l.floodBytes(n))
	t.must(l.dismiss(tail))
}

// warmUp sends every key once, so that no timed command makes stock grow its table.
func (t *trial) warmUp(l *load) { t.must(l.floodBytes(int64(len(l.work.lap)))) }

// measure runs the timed phase, and records the load's and the tier's CPU time
// in it. It returns each server's share.
func (t *trial) measure(phase func(), servers ...*server) []time.Duration {
	runtime.GC()
	var profiles errgroup.Group
	for i, s := range servers {
		if t.opts.profiles != "" && s.http != "" {
			profiles.Go(func() error { return t.profile(s, i) })
		}
	}
	used := make([]time.Duration, len(servers))
	for i, s := range servers {
		used[i] = -t.cpuTime(s)
	}
	own, began := t.ownCPUTime(), time.Now()

	phase()

	t.sample.Seconds = time.Since(began).Seconds()
	t.sample.LoadCPU = (t.ownCPUTime() - own).Seconds()
	for i, s := range servers {
		used[i] += t.cpuTime(s)
		t.sample.TierCPU += used[i].Seconds()
	}
	t.must(profiles.Wait())
	return used
}

func (t *trial) profile(s *server, index int) error {
	profile, err := s.get(fmt.Sprintf("/debug/pprof/profile?seconds=%d", max(t.duration()/time.Second, 1)))
	if err != nil {
		return fmt.Errorf("take a CPU profile: %w", err)
	}
	path := fmt.Sprintf("%s/%s.prof", t.opts.profiles, t.name)
	if index > 0 {
		path = fmt.Sprintf("%s/%s-child.prof", t.opts.profiles, t.name)
	}
	progress("  go tool pprof -top %s %s", t.opts.psyncd, path)
	return os.WriteFile(path, profile, 0o644)
}

func (t *trial) cpuTime(s *server) time.Duration {
	used, err := cpuTime(s.cmd.Process.Pid)
	t.must(err)
	return used
}

// ownCPUTime includes the tools that the load has run to their end.
func (t *trial) ownCPUTime() (used time.Duration) {
	for _, who := range []int{unix.RUSAGE_SELF, unix.RUSAGE_CHILDREN} {
		var usage unix.Rusage
		t.must(unix.Getrusage(who, &usage))
		used += time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	return used
}

// finish checks what the replicas read, and records the tier's peak memory.
func (t *trial) finish(l *load, s *server) {
	t.record(peakMiB, float64(t.peak(s))/(1<<20))
	t.must(l.dismiss(l.replicas))
}

func (t *trial) peak(s *server) int64 {
	peak, err := peakMemory(s.cmd.Process.Pid)
	t.must(err)
	return peak
}

func (t *trial) record(m metric, value float64) { t.sample.Values[m] = value }

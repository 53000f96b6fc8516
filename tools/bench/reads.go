package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	haproxySide = "HAProxy"

	cpuPerGet metric = "per-get µs"
)

func readsScenario() scenario {
	return scenario{
		name: "reads", group: growthGroup, runs: 5,
		method: "as clients, from a real replica of psyncd through the read listener, or through HAProxy in TCP mode with leastconn on the same core",
		sides:  []side{{haproxySide, readRate(startHAProxy)}, {psyncdSide, readRate(nil)}},
		rows: []row{
			{"GETs through the read listener", loneGets, target{ratioAtLeast, 1}, haproxySide, psyncdSide},
			{"GETs through the read listener, in pipelines of 16", pipelinedGets, target{ratioAtLeast, 1}, haproxySide, psyncdSide},
			{"The read listener's CPU per GET", cpuPerGet, target{}, haproxySide, psyncdSide},
		},
	}
}

// readRate has redis-benchmark read from a replica through another proxy or, without one, the read listener.
func readRate(other func(t *trial, replica string) *server) run {
	return func(t *trial) {
		origin, addr := t.startRedis(""), rig.Addr(t)
		t.redisBenchmark(origin.addr, "set", 1000, 1)
		proxy := t.startPsyncd(t.place.load, origin.addr, "--read-listen", addr)
		replica := t.startRedis(proxy.addr)
		proxy.await("the replica to be offered", func() error {
			st, err := proxy.status()
			if err == nil && st.Reads.Offered != 1 {
				return fmt.Errorf("the offer is %+v", st.Reads.Replicas)
			}
			return err
		})
		if other != nil {
			proxy = other(t, replica.addr)
			addr = proxy.addr
		}
		requests := t.scaled(200_000)
		used := t.measure(func() { t.record(loneGets, t.redisBenchmark(addr, "get", requests, 1)) }, proxy)
		t.record(cpuPerGet, float64(used[0].Microseconds())/float64(requests))
		t.record(pipelinedGets, t.redisBenchmark(addr, "get", t.scaled(2_000_000), 16))
	}
}

func startHAProxy(t *trial, replica string) *server {
	s := t.newServer(t.place.load, "haproxy", "-db")
	config := filepath.Join(s.dir, "haproxy.cfg")
	t.must(os.WriteFile(config, fmt.Appendf(nil, `global
  maxconn 1000
listen reads
  mode tcp
  bind %s
  balance leastconn
  timeout connect 5s
  timeout client 1h
  timeout server 1h
  server replica %s
`, s.addr, replica), 0o600))
	s.argv = append(s.argv, "-f", config)
	s.start()
	client := rig.Client(t, rig.ClientOptions(s.addr))
	s.await("haproxy, which scripts/need installs, to be ready", func() error { return client.Ping(t.ctx).Err() })
	return s
}

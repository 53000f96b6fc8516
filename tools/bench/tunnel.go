package main

import (
	"encoding/csv"
	"os/exec"
	"strconv"
	"strings"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// clientRate has redis-benchmark read from a real origin, directly or through the client listener.
func clientRate(tunnelled bool) run {
	return func(t *trial) {
		origin := t.startRedis("")
		addr := origin.addr
		if tunnelled {
			addr = rig.Addr(t)
			t.startPsyncd(t.place.load, origin.addr, "--client-listen", addr)
		}
		t.redisBenchmark(addr, "set", 1000, 1)
		t.measure(func() {
			t.record(loneGets, t.redisBenchmark(addr, "get", t.scaled(200_000), 1))
			t.record(pipelinedGets, t.redisBenchmark(addr, "get", t.scaled(2_000_000), 16))
		}, origin)
	}
}

// redisBenchmark returns the requests a second.
func (t *trial) redisBenchmark(addr, command string, requests int64, pipeline int) float64 {
	out, err := exec.CommandContext(t.ctx, rig.Tool(t, "benchmark"), "--csv", "-p", port(addr), "-t", command,
		"-c", "50", "-d", "64", "-n", strconv.FormatInt(requests, 10), "-P", strconv.Itoa(pipeline)).Output()
	t.must(err)
	rows, err := csv.NewReader(strings.NewReader(string(out))).ReadAll()
	if err != nil || len(rows) == 0 || len(rows[0]) < 2 {
		t.Fatalf("redis-benchmark printed no rate: %q", out)
	}
	rate, err := strconv.ParseFloat(rows[len(rows)-1][1], 64)
	t.must(err)
	return rate
}

package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// A scenario is a few sides that are run in turn, and the table's rows that compare them.
type scenario struct {
	name, group string
	runs        int
	method      string
	sides       []side
	rows        []row
}

type side struct {
	name string
	run  run
}

// A row compares one metric of two sides. It may have no baseline.
type row struct {
	work              string
	metric            metric
	target            target
	baseline, subject string
}

const (
	mainGroup   = "main"
	growthGroup = "growth"

	stockSide  = "stock"
	psyncdSide = "psyncd"
)

func bothTiers(body func(tier) run, stockConfig ...string) []side {
	return []side{{stockSide, body(stock(stockConfig...))}, {psyncdSide, body(psyncd())}}
}

func versusStock(work string, m metric, t target) row { return row{work, m, t, stockSide, psyncdSide} }

func delayRows(work string, p50, p99 target) []row {
	return []row{versusStock(work+", p50", delayP50, p50), versusStock(work+", p99", delayP99, p99)}
}

func countOf(replicas int) string {
	if replicas == 1 {
		return "1 replica"
	}
	return fmt.Sprintf("%d replicas", replicas)
}

func throughputScenario(replicas int, times float64) scenario {
	return scenario{
		name: fmt.Sprint("throughput-", replicas), group: mainGroup, runs: 5,
		method: "64-byte SETs over 100,000 keys, as fast as the slowest replica reads them",
		sides:  bothTiers(throughput(smallSets, replicas)),
		rows:   []row{versusStock("Stream throughput, 64-byte SETs, "+countOf(replicas), streamMBps, target{ratioAtLeast, times})},
	}
}

func delayScenario(replicas int) scenario {
	return scenario{
		name: fmt.Sprint("delay-", replicas), group: mainGroup, runs: 5,
		method: "a SET each millisecond, from the origin's write to each replica's read",
		sides:  bothTiers(delay(replicas)),
		rows:   delayRows("Delay at 1,000 commands/s, "+countOf(replicas), target{ratioAtMost, 1.05}, target{ratioAtMost, 1.2}),
	}
}

func tlsScenario(replicas int, rate, cpu target) scenario {
	return scenario{
		name: fmt.Sprint("tls-", replicas), group: growthGroup, runs: 3,
		method: "as throughput, with TLS on both links of both tiers",
		sides:  bothTiers(withTLS(throughput(smallSets, replicas))),
		rows: []row{
			versusStock("Stream throughput with TLS, "+countOf(replicas), streamMBps, rate),
			versusStock("CPU per GB of stream with TLS, "+countOf(replicas), tierCPU, cpu),
		},
	}
}

func fsyncScenario() scenario {
	body := throughput(smallSets, 1)
	s := scenario{
		name: "fsync", group: growthGroup, runs: 3,
		method: "as throughput-1, with each --fsync; stock writes nothing to disk",
		sides:  []side{{stockSide, body(stock())}},
	}
	for _, policy := range []string{"no", "everysec", "always"} {
		s.sides = append(s.sides, side{policy, body(psyncd("--fsync", policy))})
		s.rows = append(s.rows, row{"Stream throughput with --fsync " + policy + ", 1 replica", streamMBps, target{}, stockSide, policy})
	}
	return s
}

var scenarios = []scenario{
	throughputScenario(1, 6),
	throughputScenario(16, 3.5),
	throughputScenario(128, 2.5),
	{
		name: "large-values", group: mainGroup, runs: 5,
		method: "as throughput-16, with 16 KiB values over 1,000 keys",
		sides:  bothTiers(throughput(largeSets, 16)),
		rows:   []row{versusStock("Stream throughput, 16 KiB values, 16 replicas", streamMBps, target{ratioAtLeast, 2})},
	},
	delayScenario(1),
	delayScenario(16),
	delayScenario(128),
	{
		name: "cpu-1", group: mainGroup, runs: 5,
		method: "the tier's CPU while a SET comes each millisecond",
		sides:  bothTiers(loneCPU(1, time.Millisecond)),
		rows:   []row{versusStock("CPU at 1,000 commands/s, 1 replica", coreShare, target{ratioAtMost, 1.1})},
	},
	{
		name: "cpu-64", group: mainGroup, runs: 3,
		method: "the tier's CPU while a SET comes every 100 µs",
		sides: []side{
			{stockSide, loneCPU(64, 100*time.Microsecond)(stock())},
			{psyncdSide, loneCPU(64, 100*time.Microsecond)(psyncd("--batch-window", "5ms"))},
		},
		rows: []row{versusStock("CPU at 10,000 commands/s, 64 replicas, --batch-window 5ms", coreShare, target{ratioAtMost, 0.33})},
	},
	{
		name: "current", group: mainGroup, runs: 3,
		method: "real servers and 1 million keys of 100 bytes, from REPLICAOF until the replica has all; psyncd has --snapshot-from replicas,origin and is just short of a refresh",
		sides:  []side{{"direct", untilCurrent(false)}, {psyncdSide, untilCurrent(true)}},
		rows:   []row{{"Time until a real new replica is current, 1 million keys", elapsedMs, target{ratioAtMost, 0.75}, "direct", psyncdSide}},
	},
	{
		name: "snapshot", group: mainGroup, runs: 3,
		method: "3 million keys with random 100-byte values, from one replica's PSYNC to the snapshot's last byte",
		sides:  bothTiers(snapshotTime),
		rows:   []row{versusStock("Time to deliver the snapshot of 3 million keys", elapsedMs, target{fasterAtLeast, 20})},
	},
	{
		name: "memory", group: mainGroup, runs: 1,
		method: "peak resident memory when 128 replicas take that snapshot at once, then the stream at full speed; stock's fork is not counted",
		sides:  bothTiers(memory(datasetKeys, 128)),
		rows:   []row{versusStock("Peak memory, 3 million keys, 128 replicas", peakMiB, target{valueAtMost, 48})},
	},
	{
		name: "origin-cpu", group: mainGroup, runs: 3,
		method: "a real origin alone on the tier's core, given 50 pipelined SETs every 2 ms; psyncd shares the load's core",
		sides:  []side{{"1 direct", originCPU(1, false)}, {psyncdSide, originCPU(64, true)}, {"64 direct", originCPU(64, false)}},
		rows: []row{
			{"A real origin's CPU per SET, 64 replicas behind psyncd", cpuPerSet, target{ratioAtMost, 1.1}, "1 direct", psyncdSide},
			{"The same, against 64 direct replicas", cpuPerSet, target{}, "64 direct", psyncdSide},
		},
	},
	{
		name: "replicas-2000", group: growthGroup, runs: 1,
		method: "as memory, with 2,000 replicas and 10,000 keys",
		sides:  bothTiers(memory(10_000, 2000)),
		rows:   []row{versusStock("Peak memory, 10,000 keys, 2,000 replicas", peakMiB, target{valueAtMost, 128})},
	},
	{
		name: "crowd", group: growthGroup, runs: 1,
		method: "10,000 replicas ask for a snapshot of 1,000 keys at once, and then follow lone SETs; it needs 11,000 descriptors",
		// Stock opens the snapshot once for each replica, so it needs twice the descriptors.
		sides: []side{{psyncdSide, crowd(10_000)(psyncd())}},
		rows: []row{
			{"Peak memory, 10,000 replicas joining at once", peakMiB, target{valueAtMost, 200}, "", psyncdSide},
			{"Memory for each of them", kibPerReplica, target{valueAtMost, 16}, "", psyncdSide},
			{"Threads for them", threadCount, target{valueAtMost, 200}, "", psyncdSide},
		},
	},
	{
		name: "waiting", group: growthGroup, runs: 3,
		method: "2,000 replicas wait for a snapshot from a real origin whose save does not end",
		sides:  []side{{psyncdSide, waitingCPU(2000)}},
		rows:   []row{{"CPU of 2,000 replicas that wait for a snapshot", coreShare, target{valueAtMost, 2}, "", psyncdSide}},
	},
	{
		name: "lanes", group: growthGroup, runs: 3,
		method: "as delay, with 500 replicas, and psyncd on its own core or also on the load's",
		sides:  []side{{"1 core", fleetDelay(500, 1)}, {"2 cores", fleetDelay(500, 2)}},
		rows:   []row{{"Delay of 500 replicas on two cores, p50", delayP50, target{}, "1 core", "2 cores"}},
	},
	{
		name: "tenfold", group: growthGroup, runs: 1,
		method: "psyncd with 3 million keys and a 256 MiB backlog, then ten times both; one replica reads it all, 127 follow the stream",
		sides:  []side{{"psyncd at 1×", memoryAtSize(1)}, {psyncdSide, memoryAtSize(10)}},
		rows:   []row{{"Peak memory, 30 million keys, 2.5 GiB backlog, 128 replicas", peakMiB, target{valueAtMost, 48}, "psyncd at 1×", psyncdSide}},
	},
	{
		name: "ready", group: growthGroup, runs: 1,
		method: "from starting psyncd on a 10 GiB backlog, with the origin away and the page cache warm, to a resuming replica's first stream bytes",
		sides:  []side{{psyncdSide, readyOnLargeStore}},
		rows: []row{
			{"Time to serve from a 10 GiB store, after SIGTERM", readyAfterStop, target{valueAtMost, 1000}, "", psyncdSide},
			{"Time to serve from a 10 GiB store, after kill -9", readyAfterKill, target{valueAtMost, 1000}, "", psyncdSide},
		},
	},
	{
		name: "delay-snapshots", group: growthGroup, runs: 3,
		method: "as delay-16, while ten more replicas take the snapshot of 3 million keys",
		sides:  bothTiers(delayBesideSnapshots),
		rows:   delayRows("Delay of 16 replicas while ten take a snapshot", target{}, target{}),
	},
	{
		name: "delay-catchup", group: growthGroup, runs: 3,
		method: "as delay-16, while ten more replicas read 256 MiB of backlog, which stock is given the memory to hold",
		sides:  bothTiers(delayBesideCatchUp, "--repl-backlog-size", "512mb"),
		rows:   delayRows("Delay of 16 replicas while ten read old segments", target{}, target{}),
	},
	tlsScenario(1, target{}, target{}),
	tlsScenario(16, target{ratioAtLeast, 2}, target{ratioAtMost, 0.5}),
	fsyncScenario(),
	{
		name: "zstd", group: growthGroup, runs: 3,
		method: "two psyncd on the tier's core; generated JSON sessions of about 500 bytes, in a snapshot that Redis wrote and in the stream",
		sides:  []side{{"no zstd", twoTiers("none")}, {"zstd", twoTiers("zstd")}},
		rows: []row{
			{"zstd ratio, snapshot", snapshotRatio, target{}, "", "zstd"},
			{"zstd ratio, stream at full speed", floodRatio, target{}, "", "zstd"},
			{"zstd ratio, stream of lone commands", loneRatio, target{}, "", "zstd"},
			{"CPU per GB of stream with zstd, parent", parentCPU, target{}, "no zstd", "zstd"},
			{"CPU per GB of stream with zstd, child", childCPU, target{}, "no zstd", "zstd"},
			{"Stream throughput with zstd, both on one core", streamMBps, target{}, "no zstd", "zstd"},
		},
	},
	{
		name: "clients", group: growthGroup, runs: 3,
		method: "redis-benchmark with 50 connections and 64-byte values; a real origin on the tier's core, and psyncd on the load's",
		sides:  []side{{"direct", clientRate(false)}, {psyncdSide, clientRate(true)}},
		rows: []row{
			{"GETs through the client listener", loneGets, target{}, "direct", psyncdSide},
			{"GETs through the client listener, in pipelines of 16", pipelinedGets, target{}, "direct", psyncdSide},
		},
	},
	readsScenario(),
}

// selectScenarios reads a list of names, groups, and families such as "delay".
func selectScenarios(list string) ([]scenario, error) {
	matches := func(s scenario, word string) bool {
		return word == "all" || word == s.group || word == s.name || word == strings.TrimRight(s.name, "-0123456789")
	}
	words := strings.Split(list, ",")
	for _, word := range words {
		if !slices.ContainsFunc(scenarios, func(s scenario) bool { return matches(s, word) }) {
			return nil, fmt.Errorf("there is no scenario %q: -list shows them", word)
		}
	}
	return slices.DeleteFunc(slices.Clone(scenarios), func(s scenario) bool {
		return !slices.ContainsFunc(words, func(word string) bool { return matches(s, word) })
	}), nil
}

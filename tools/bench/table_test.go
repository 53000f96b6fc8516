package main

import (
	"encoding/xml"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func samples(m metric, values ...float64) []sample {
	var all []sample
	for _, v := range values {
		all = append(all, sample{Values: map[metric]float64{m: v}, Seconds: 2, TierCPU: 2, LoadCPU: 1})
	}
	return all
}

func TestMedianAndPercentile(t *testing.T) {
	for want, values := range map[float64][]float64{7: {7}, 3: {900, 1, 3}, 2.5: {900, 2, 1, 3}} {
		if got := median(samples(peakMiB, values...), func(s sample) float64 { return s.Values[peakMiB] }); got != want {
			t.Errorf("the median of %v is %v, want %v", values, got, want)
		}
	}
	var delays []time.Duration
	for d := time.Duration(200); d > 0; d-- {
		delays = append(delays, d)
	}
	if p50, p99, lone := percentile(delays, 50), percentile(delays, 99), percentile(delays[:1], 99); p50 != 100 || p99 != 198 || lone != 1 {
		t.Errorf("p50 %d, p99 %d, p99 of one %d; want 100, 198, 1", p50, p99, lone)
	}
}

func TestDelaysArePooledOverRuns(t *testing.T) {
	run := func(n int, delay time.Duration) sample {
		return sample{Delays: histogram(slices.Repeat([]time.Duration{delay}, n))}
	}
	runs := []sample{run(49, 100*time.Microsecond), run(49, 200*time.Microsecond), run(2, 12345*time.Microsecond)}
	if p50, p99 := pooled(runs, 50), pooled(runs, 99); p50 != 200 || p99 != 12300 {
		t.Errorf("p50 %v, p99 %v; want 200 and 12300", p50, p99)
	}
}

func TestVerdicts(t *testing.T) {
	for _, c := range []struct {
		scenario      string
		metric        metric
		stock, psyncd []float64
		scaled        bool
		want          string
	}{
		{"throughput-1", streamMBps, []float64{100, 1, 900}, []float64{600}, false, "| ≥ 6× | 100 MB/s | 600 MB/s | 6.00× | met | 3 | 100% / 50% |"},
		{"throughput-1", streamMBps, []float64{100}, []float64{599.9}, false, "| 6.00× | **missed** |"},
		{"throughput-1", streamMBps, nil, []float64{600}, false, "| – | 600 MB/s | – | – |"},
		{"throughput-1", streamMBps, []float64{100}, []float64{900}, true, "| 9.00× | scaled run |"},
		{"delay-1", delayP50, []float64{50}, []float64{52}, false, "| ≤ 1.05× | 50.0 µs | 52.0 µs | 1.04× | met |"},
		{"delay-1", delayP50, []float64{50}, []float64{56}, false, "| 1.12× | **missed** |"},
		{"snapshot", elapsedMs, []float64{3600}, []float64{100}, false, "| 36.0× faster | met |"},
		{"snapshot", elapsedMs, []float64{3600}, []float64{200}, false, "| 18.0× faster | **missed** |"},
		{"memory", peakMiB, nil, []float64{48}, false, "| ≤ 48 MiB | – | 48.0 MiB | – | met |"},
		{"memory", peakMiB, []float64{550}, []float64{49}, false, "| **missed** |"},
		{"memory", peakMiB, []float64{550}, nil, false, "| 550 MiB | – | – | – |"},
	} {
		sides := map[string][]sample{stockSide: samples(c.metric, c.stock...), psyncdSide: samples(c.metric, c.psyncd...)}
		if got := table(results{c.scenario: {Scaled: c.scaled, Sides: sides}}); !strings.Contains(got, c.want) {
			t.Errorf("want %q in\n%s", c.want, got)
		}
	}
}

func TestRerunningOneSideKeepsTheRest(t *testing.T) {
	path := filepath.Join(t.TempDir(), "results.json")
	var all results
	rerun := func(name string, scaled bool, sides map[string][]sample) {
		var err error
		if all, err = loadResults(path); err != nil {
			t.Fatal(err)
		}
		all.merge(name, result{Setup: "a machine", Scaled: scaled, Sides: sides})
		if err := all.save(path); err != nil {
			t.Fatal(err)
		}
	}
	rerun("memory", false, map[string][]sample{stockSide: samples(peakMiB, 550), psyncdSide: samples(peakMiB, 30)})
	rerun("snapshot", false, map[string][]sample{stockSide: samples(elapsedMs, 3600), psyncdSide: samples(elapsedMs, 900)})
	rerun("snapshot", false, map[string][]sample{psyncdSide: samples(elapsedMs, 100)})
	for _, want := range []string{"| 550 MiB | 30.0 MiB |", "| 3600 ms | 100 ms |", "- snapshot: Medians of sides run at different times"} {
		if got := table(all); !strings.Contains(got, want) {
			t.Errorf("want %q in\n%s", want, got)
		}
	}

	var drawn struct {
		Texts []string `xml:"text"`
	}
	if err := xml.Unmarshal([]byte(chart(all)), &drawn); err != nil || !strings.Contains(strings.Join(drawn.Texts, "|"), "3600 ms|100 ms|36.0× faster") {
		t.Errorf("the chart has %q, error %v", drawn.Texts, err)
	}

	rerun("snapshot", true, map[string][]sample{psyncdSide: samples(elapsedMs, 1)})
	if kept := all["snapshot"].Sides[stockSide]; kept != nil {
		t.Errorf("a scaled run was paired with the full-size %v", kept)
	}
}

func TestSelectingScenarios(t *testing.T) {
	chosen, err := selectScenarios("zstd,delay")
	var names []string
	for _, s := range chosen {
		names = append(names, s.name)
	}
	if got := strings.Join(names, " "); err != nil || got != "delay-1 delay-16 delay-128 zstd" {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := selectScenarios("main,thruput"); err == nil || !strings.Contains(err.Error(), `"thruput"`) {
		t.Errorf("a misspelt name gave %v", err)
	}
}

package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"
)

// A metric is a name and, after a space, its unit.
type metric string

const (
	streamMBps     metric = "stream MB/s"
	setsPerSecond  metric = "rate SET/s"
	delayP50       metric = "p50 µs"
	delayP99       metric = "p99 µs"
	elapsedMs      metric = "elapsed ms"
	peakMiB        metric = "peak MiB"
	coreShare      metric = "core %"
	kibPerReplica  metric = "each KiB"
	threadCount    metric = "count threads"
	cpuPerSet      metric = "per-set µs"
	readyAfterKill metric = "after-kill ms"
	readyAfterStop metric = "after-stop ms"
	snapshotRatio  metric = "snapshot to 1"
	floodRatio     metric = "flood to 1"
	loneRatio      metric = "lone to 1"
	tierCPU        metric = "tier s/GB"
	parentCPU      metric = "parent s/GB"
	childCPU       metric = "child s/GB"
	loneGets       metric = "lone GET/s"
	pipelinedGets  metric = "pipelined GET/s"
)

func (m metric) unit() string {
	_, unit, _ := strings.Cut(string(m), " ")
	return unit
}

func (m metric) format(value float64) string { return number(value) + " " + m.unit() }

// number keeps three digits, or all of those before the point; below 1, two.
func number(value float64) string {
	switch {
	case value >= 100:
		return fmt.Sprintf("%.0f", value)
	case value >= 10:
		return fmt.Sprintf("%.1f", value)
	case value > 0 && value < 0.1:
		return fmt.Sprintf("%.2g", value)
	default:
		return fmt.Sprintf("%.2f", value)
	}
}

// A sample is what one trial measured. The times are those of its timed phase.
type sample struct {
	Values  map[metric]float64 `json:"values"`
	Seconds float64            `json:"seconds"`
	TierCPU float64            `json:"tier_cpu_seconds"`
	LoadCPU float64            `json:"load_cpu_seconds"`
	// Delays counts the timed reads by their delay in microseconds, to three digits.
	Delays map[int64]int `json:"delays,omitempty"`
}

func (s sample) String() string {
	var parts []string
	for _, m := range slices.Sorted(maps.Keys(s.Values)) {
		name, _, _ := strings.Cut(string(m), " ")
		parts = append(parts, name+" "+m.format(s.Values[m]))
	}
	return fmt.Sprintf("%s; in %.2f s the tier used %.2f s of CPU (%.0f%%), the load %.0f%%",
		strings.Join(parts, ", "), s.Seconds, s.TierCPU, 100*s.TierCPU/s.Seconds, 100*s.LoadCPU/s.Seconds)
}

// A result is a scenario's samples, by side, and what they were taken with.
type result struct {
	Time     time.Time           `json:"time"`
	Setup    string              `json:"setup"`
	Scaled   bool                `json:"scaled,omitempty"`
	Separate bool                `json:"sides_run_separately,omitempty"`
	Sides    map[string][]sample `json:"sides"`
}

// results are keyed by scenario.
type results map[string]result

// merge replaces a scenario's result. Sides that were left out keep their
// earlier samples, unless one of the two runs was scaled.
func (all results) merge(name string, fresh result) {
	old := all[name]
	for side, samples := range old.Sides {
		if _, rerun := fresh.Sides[side]; !rerun && !old.Scaled && !fresh.Scaled {
			fresh.Sides[side], fresh.Separate = samples, true
		}
	}
	all[name] = fresh
}

// loadResults gives no results for a file that does not exist yet.
func loadResults(path string) (results, error) {
	all := results{}
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return all, nil
	}
	if err == nil {
		err = json.Unmarshal(text, &all)
	}
	if err == nil && all == nil {
		err = errors.New("it holds null")
	}
	if err != nil {
		return nil, fmt.Errorf("read earlier results from %s: %w", path, err)
	}
	return all, nil
}

func (all results) save(path string) error {
	text, err := json.MarshalIndent(all, "", " ")
	if err != nil {
		return err
	}
	if err := os.WriteFile(path+".new", append(text, '\n'), 0o644); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// median is of a figure of each sample; there must be at least one.
func median(samples []sample, figure func(sample) float64) float64 {
	values := make([]float64, len(samples))
	for i, s := range samples {
		values[i] = figure(s)
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// percentile sorts delays, and returns the least that p percent of them do not exceed.
func percentile(delays []time.Duration, p int) time.Duration {
	slices.Sort(delays)
	return delays[(len(delays)*p+99)/100-1]
}

func histogram(delays []time.Duration) map[int64]int {
	counts := map[int64]int{}
	for _, d := range delays {
		step := int64(1)
		for d.Microseconds()/step >= 1000 {
			step *= 10
		}
		counts[d.Microseconds()/step*step]++
	}
	return counts
}

// pooled is the percentile over the delays of all samples together, in microseconds.
func pooled(samples []sample, p int) float64 {
	counts, total := map[int64]int{}, 0
	for _, s := range samples {
		for delay, n := range s.Delays {
			counts[delay], total = counts[delay]+n, total+n
		}
	}
	left := (total*p + 99) / 100
	for _, delay := range slices.Sorted(maps.Keys(counts)) {
		if left -= counts[delay]; left <= 0 {
			return float64(delay)
		}
	}
	return 0
}

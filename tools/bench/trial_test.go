package main

import (
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func smokeTrial(t *testing.T) *trial {
	rig.NeedsPrograms(t)
	o, err := parseOptions([]string{"-scale", "0.001", "-window", "256kb"})
	if err != nil {
		t.Fatal(err)
	}
	return &trial{opts: o}
}

func TestStockLoadsTheDatasetAndRelaysTheStream(t *testing.T) {
	run := smokeTrial(t)
	if err := run.perform(t.Context(), delayBesideSnapshots(stock())); err != nil {
		t.Fatal(err)
	}
	if v := run.sample.Values; v[delayP50] <= 0 || v[delayP99] < v[delayP50] || v[peakMiB] < 1 {
		t.Errorf("implausible figures: %s", run.sample)
	}
}

func TestATrialFailsIfTheBytesDiffer(t *testing.T) {
	err := smokeTrial(t).perform(t.Context(), func(t *trial) {
		l, s := t.relay(stock(), generatedDataset(0), t.workload(smallSets))
		t.join(l, s, 2, fullSync)
		t.warmUp(l)
		l.work.lap[50] ^= 1
		t.finish(l, s)
	})
	if err == nil || !strings.Contains(err.Error(), "did not get the origin's bytes") {
		t.Fatalf("got %v, want a checksum error", err)
	}
}

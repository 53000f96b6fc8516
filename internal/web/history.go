package web

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/psyncd/psyncd/internal/status"
)

// The page's charts cover five minutes, and are full as soon as it loads.
const (
	sampleEvery = 2 * time.Second
	maxSamples  = 150
)

// sample is one point of the charts. Rates are means since the sample before,
// and lags are the worst among online replicas.
type sample struct {
	Time       int64   `json:"unix_ms"`
	In         int64   `json:"in_bytes_per_second"`
	Out        int64   `json:"out_bytes_per_second"`
	LagBytes   int64   `json:"lag_bytes"`
	LagSeconds float64 `json:"lag_seconds"`
	Staleness  float64 `json:"staleness_seconds"`
}

type history struct {
	mu      sync.Mutex
	samples []sample // oldest first
	at      time.Time
	in, out int64 // the byte counters at that time
}

func (h *history) record(ctx context.Context, read func() status.Status) {
	tick := time.NewTicker(sampleEvery)
	defer tick.Stop()
	for {
		h.add(read())
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}

func (h *history) add(s status.Status) {
	h.mu.Lock()
	defer h.mu.Unlock()
	in, out := s.Counters.StreamIn+s.Counters.SnapshotIn, s.Counters.StreamOut+s.Counters.SnapshotOut
	if elapsed := s.Now.Sub(h.at).Seconds(); !h.at.IsZero() && elapsed > 0 {
		point := sample{
			Time: s.Now.UnixMilli(),
			In:   int64(float64(in-h.in) / elapsed),
			Out:  int64(float64(out-h.out) / elapsed),

			Staleness: math.Round(s.Staleness*1e3) / 1e3,
		}
		for i := range s.Replicas {
			if r := &s.Replicas[i]; r.State == status.ReplicaOnline {
				point.LagBytes = max(point.LagBytes, r.LagBytes)
				point.LagSeconds = max(point.LagSeconds, math.Round(r.LagSeconds*1e3)/1e3)
			}
		}
		if len(h.samples) == maxSamples {
			h.samples = append(h.samples[:0], h.samples[1:]...)
		}
		h.samples = append(h.samples, point)
	}
	h.at, h.in, h.out = s.Now, in, out
}

func (h *history) list() []sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return append([]sample{}, h.samples...)
}

// Package metrics shows a status.Status to Prometheus. It keeps no state: every
// scrape reads one Status, so a replica's series go when the replica goes.
package metrics

import (
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/psyncd/psyncd/internal/status"
)

// Handler serves the psyncd_* families beside those of the Go runtime and the process.
func Handler(read func() status.Status) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collector{read},
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	// A gzip writer takes about a megabyte, many times the size of a scrape.
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true})
}

// view is what one scrape is made from.
type view struct {
	status.Status
	replicaLabels []string // parallel to Replicas
}

// emit reports one series of a family.
type emit func(value float64, labels ...string)

type family struct {
	name, help string
	kind       prometheus.ValueType
	labels     []string
	collect    func(*view, emit)
	desc       *prometheus.Desc
}

func newFamily(name, help string, labels []string, collect func(*view, emit)) family {
	f := family{name: "psyncd_" + name, help: help, kind: prometheus.GaugeValue, labels: labels, collect: collect}
	if strings.HasSuffix(name, "_total") {
		f.kind = prometheus.CounterValue
	}
	f.desc = prometheus.NewDesc(f.name, help, labels, nil)
	return f
}

type collector struct{ read func() status.Status }

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, f := range families {
		out <- f.desc
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	v := view{Status: c.read()}
	v.replicaLabels = replicaLabels(v.Replicas)
	for _, f := range families {
		f.collect(&v, func(value float64, labels ...string) {
			for i := range labels {
				labels[i] = validText(labels[i])
			}
			out <- prometheus.MustNewConstMetric(f.desc, f.kind, value, labels...)
		})
	}
}

// validText makes s fit for a label, where invalid UTF-8 would fail the whole scrape.
func validText(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }

package rig

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/psyncd/psyncd/internal/status"
)

// TryGet fetches a path from the HTTP port of a psyncd that may be down.
func (p *Psyncd) TryGet(path string) (code int, body string, err error) {
	resp, err := p.HTTP.Get(p.URL + path)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = resp.Body.Close() }()
	data, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(data), err
}

// Get fetches a path from the HTTP port.
func (p *Psyncd) Get(path string) (code int, body string) {
	p.t.Helper()
	code, body, err := p.TryGet(path)
	must(p.t, "GET "+path+" on "+p.name, err)
	return code, body
}

// TryStatus is /api/status of a psyncd that may be down.
func (p *Psyncd) TryStatus() (status.Status, error) {
	var s status.Status
	code, body, err := p.TryGet("/api/status")
	if err != nil {
		return s, err
	}
	if code != http.StatusOK {
		return s, fmt.Errorf("/api/status answered %d: %s", code, body)
	}
	err = json.Unmarshal([]byte(body), &s)
	return s, err
}

// Status is /api/status.
func (p *Psyncd) Status() status.Status {
	p.t.Helper()
	s, err := p.TryStatus()
	must(p.t, "status of "+p.name, err)
	return s
}

// WaitStatus waits for a status that meets the condition, and returns it.
func (p *Psyncd) WaitStatus(what string, cond func(status.Status) bool) status.Status {
	p.t.Helper()
	var s status.Status
	p.await(what+" on "+p.name, func() (err error) {
		if s, err = p.TryStatus(); err != nil || cond(s) {
			return err
		}
		text, _ := json.Marshal(s) // it was JSON a moment ago
		return fmt.Errorf("the status is %s", text)
	})
	return s
}

// WaitLinkUp waits until psyncd has synced and follows its upstream.
func (p *Psyncd) WaitLinkUp() {
	p.t.Helper()
	p.WaitStatus("the link to come up", func(s status.Status) bool { return s.Upstream.State == status.LinkUp })
}

// WaitLinkDown waits until psyncd has noticed that its upstream is gone.
func (p *Psyncd) WaitLinkDown() {
	p.t.Helper()
	p.WaitStatus("the link to go down", func(s status.Status) bool { return s.Upstream.State != status.LinkUp })
}

// TryPosition implements Node. On a sound disk it counts only what is in the files,
// so that a test may go on to read them, or to kill psyncd.
func (p *Psyncd) TryPosition() (Position, error) {
	s, err := p.TryStatus()
	if err == nil && s.Upstream.State != status.LinkUp {
		err = fmt.Errorf("its link is %s (%s)", s.Upstream.State, s.Upstream.LastError)
	}
	at := Position{ID: s.Backlog.ID, Offset: s.Backlog.End}
	// The first release does not tell, and has no need to.
	if p.opts.Start == nil && s.Disk.Failure == "" && s.Backlog.Written > 0 {
		at.Offset = s.Backlog.Written
	}
	return at, err
}

// Count adds up the syncs of one kind, whatever their reasons.
func Count(syncs []status.SyncCount, kind string) int64 {
	var n int64
	for _, s := range syncs {
		if s.Kind == kind {
			n += s.Count
		}
	}
	return n
}

// Metrics maps each series, as /metrics spells it, to its value.
type Metrics map[string]float64

// Metrics scrapes /metrics.
func (p *Psyncd) Metrics() Metrics {
	p.t.Helper()
	code, body := p.Get("/metrics")
	if code != http.StatusOK {
		p.t.Fatalf("/metrics on %s answered %d: %s", p.name, code, body)
	}
	metrics := Metrics{}
	for line := range strings.Lines(body) {
		if i := strings.LastIndexByte(line, ' '); i > 0 && line[0] != '#' {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[i:]), 64)
			must(p.t, "reading /metrics", err)
			metrics[line[:i]] = value
		}
	}
	return metrics
}

// Select keeps the series of a family whose labels contain every part, such as `kind="full"`.
func (m Metrics) Select(family string, parts ...string) Metrics {
	selected := Metrics{}
	for series, value := range m {
		if name, labels, _ := strings.Cut(series, "{"); name == family && containsAll(labels, parts) {
			selected[series] = value
		}
	}
	return selected
}

// Sum adds up what Select keeps.
func (m Metrics) Sum(family string, parts ...string) float64 {
	var sum float64
	for _, value := range m.Select(family, parts...) {
		sum += value
	}
	return sum
}

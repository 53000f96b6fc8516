package rig

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/status"
)

// Footprint is what a psyncd could leak. Measuring it needs --pprof.
type Footprint struct {
	Goroutines, Descriptors, Pins, Connections int
	// Heap is the bytes that survive a garbage collection.
	Heap int
	// Series leaves out Counted, and those that come and go with the snapshot.
	Series int
	// Counted are the series of counters that first appear with an event of their kind.
	Counted int
}

const (
	// heapSlack allows for what is bounded but fills up: the latest decisions,
	// the status page's history, the runtime's spare goroutines.
	heapSlack = 512 << 10
	// maxCounted is well above the number of reasons that psyncd has.
	maxCounted = 80
)

var heapAlloc = regexp.MustCompile(`# HeapAlloc = (\d+)`)

func (p *Psyncd) footprint() Footprint {
	p.t.Helper()
	var profile string
	for range 2 { // a sync.Pool outlasts one collection
		_, profile = p.Get("/debug/pprof/heap?gc=1&debug=1")
	}
	match := heapAlloc.FindStringSubmatch(profile)
	if match == nil {
		p.t.Fatalf("%s gives no heap profile; start it with --pprof", p.name)
	}
	heap, err := strconv.Atoi(match[1])
	must(p.t, "reading the heap profile", err)

	goroutines := p.goroutines() // before the scrape, which starts some
	metrics := p.Metrics()
	gauge := func(name string) int {
		value, ok := metrics[name]
		if !ok {
			p.t.Fatalf("%s has no metric %s", p.name, name)
		}
		return int(value)
	}
	f := Footprint{
		Goroutines: goroutines, Descriptors: gauge("process_open_fds"),
		Pins: gauge("psyncd_store_pins"), Connections: gauge("psyncd_connections"), Heap: heap,
	}
	for series := range metrics {
		switch {
		case strings.Contains(series, `reason="`), strings.Contains(series, `result="`):
			f.Counted++
		case !strings.HasPrefix(series, "psyncd_snapshot_"):
			f.Series++
		}
	}
	return f
}

// goroutines leaves out the one that net/http may or may not have started yet for this very request.
func (p *Psyncd) goroutines() (n int) {
	p.t.Helper()
	_, stacks := p.Get("/debug/pprof/goroutine?debug=2")
	for stack := range strings.SplitSeq(stacks, "\n\n") {
		if strings.HasPrefix(stack, "goroutine ") && !strings.Contains(stack, "startBackgroundRead") {
			n++
		}
	}
	if n == 0 {
		p.t.Fatalf("%s gives no goroutine profile: %s", p.name, stacks)
	}
	return n
}

// openFiles names the descriptors, on a system that has /proc.
func (p *Psyncd) openFiles() (names []string) {
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.Pid())) // the pattern is valid
	for _, link := range links {
		if name, err := os.Readlink(link); err == nil {
			names = append(names, name)
		}
	}
	return names
}

// keepAlive puts all requests on one connection, or the one before would sometimes still be counted.
func (p *Psyncd) keepAlive() (undo func()) {
	usual := p.HTTP
	p.HTTP = &http.Client{Timeout: usual.Timeout, Transport: &http.Transport{MaxConnsPerHost: 1}}
	return func() {
		p.HTTP.CloseIdleConnections()
		p.HTTP = usual
	}
}

// BaseFootprint is the least of several looks at an idle psyncd, so that nothing in passing raises it.
func (p *Psyncd) BaseFootprint() Footprint {
	p.t.Helper()
	defer p.keepAlive()()
	// The connection that measures staleness comes a moment after the link, and stays.
	p.WaitStatus("a sample from after the link came up", func(s status.Status) bool {
		return s.Upstream.State != status.LinkUp || s.Stale() < s.Now.Sub(s.Upstream.Since)
	})
	base := p.footprint()
	for range 5 {
		time.Sleep(100 * time.Millisecond)
		f := p.footprint()
		base.Goroutines, base.Descriptors = min(base.Goroutines, f.Goroutines), min(base.Descriptors, f.Descriptors)
		base.Pins, base.Connections = min(base.Pins, f.Pins), min(base.Connections, f.Connections)
		base.Heap, base.Series = min(base.Heap, f.Heap), min(base.Series, f.Series)
	}
	return base
}

// WaitFootprint waits until psyncd holds no more than base, and returns what it holds.
func (p *Psyncd) WaitFootprint(base Footprint) Footprint {
	p.t.Helper()
	defer p.keepAlive()()
	var now Footprint
	err := Poll(Patience/3, func() error {
		now = p.footprint()
		return now.exceeds(base)
	})
	if err != nil {
		_, stacks := p.Get("/debug/pprof/goroutine?debug=1")
		p.t.Fatalf("%s leaks: %v\n%s\n%s", p.name, err, strings.Join(p.openFiles(), "\n"), stacks)
	}
	return now
}

func (f Footprint) exceeds(base Footprint) error {
	over := func(what string, got, limit int) error {
		if got > limit {
			return fmt.Errorf("%d %s, and at most %d are due", got, what, limit)
		}
		return nil
	}
	return errors.Join(
		over("goroutines", f.Goroutines, base.Goroutines),
		over("descriptors", f.Descriptors, base.Descriptors),
		over("pins", f.Pins, base.Pins),
		over("connections", f.Connections, base.Connections),
		over("metric series", f.Series, base.Series),
		over("series of counters by reason", f.Counted, maxCounted),
		over("bytes of heap", f.Heap, base.Heap+heapSlack),
	)
}

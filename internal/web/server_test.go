package web

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/internal/testkit/webtest"
)

func fixed(s status.Status) func() status.Status { return func() status.Status { return s } }

// serve runs Serve on addr until stop is called or the test ends.
func serve(t *testing.T, addr string, opts Options) (stop func()) {
	t.Helper()
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() { done <- Serve(ctx, ln, opts) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("Serve: %v", err)
		}
	})
	t.Cleanup(stop)
	return stop
}

// get returns the status code and body, or 0 and the error's text.
func get(transport *http.Transport, url string) (int, string) {
	defer transport.CloseIdleConnections()
	response, err := (&http.Client{Transport: transport, Timeout: rig.Patience}).Get(url)
	if err != nil {
		return 0, err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err.Error()
	}
	return response.StatusCode, string(body)
}

func TestRoutes(t *testing.T) {
	busy, fresh := rig.Addr(t), rig.Addr(t)
	serve(t, busy, Options{Status: fixed(webtest.Busy(1))})
	serve(t, fresh, Options{Status: fixed(status.Status{}), Pprof: true})
	for _, c := range []struct {
		url  string
		code int
		want string
	}{
		{busy + "/readyz", 200, "ok"},
		{fresh + "/readyz", 503, "no history"},
		{fresh + "/healthz", 200, "ok"},
		{busy + "/metrics", 200, "psyncd_upstream_up 1"},
		{busy + "/", 200, "<title>psyncd</title>"},
		{busy + "/page/absent.js", 404, ""},
		{busy + "/absent", 404, ""},
		{busy + "/debug/pprof/heap", 404, ""},
		{fresh + "/debug/pprof/goroutine?debug=1", 200, "goroutine profile"},
		{fresh + "/debug/pprof/cmdline", 404, ""},
	} {
		if code, body := get(&http.Transport{}, "http://"+c.url); code != c.code || !strings.Contains(body, c.want) {
			t.Errorf("%s: got %d %.200q, want %d with %q", c.url, code, body, c.code, c.want)
		}
	}

	_, body := get(&http.Transport{}, "http://"+busy+"/api/status")
	var got report
	if err := json.Unmarshal([]byte(body), &got); err != nil || got.Replicas[0].LagBytes != 2048 || got.History == nil {
		t.Errorf("/api/status: error %v in %s", err, body)
	}
}

func TestConnectionsPastTheLimitAreRefused(t *testing.T) {
	addr := rig.Addr(t)
	serve(t, addr, Options{Status: fixed(status.Status{})})
	var held []net.Conn
	for range maxConnections + 1 {
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			t.Fatal(err)
		}
		held = append(held, conn)
	}
	if reply, _ := io.ReadAll(held[maxConnections]); !strings.Contains(string(reply), "too many HTTP connections") {
		t.Errorf("the connection past the limit got %q", reply)
	}
	for _, conn := range held {
		_ = conn.Close()
	}
	rig.Eventually(t, "an answer once the others have gone", func() error {
		if code, body := get(&http.Transport{}, "http://"+addr+"/healthz"); code != 200 {
			return fmt.Errorf("got %d %s", code, body)
		}
		return nil
	})
}

func TestHistoryKeepsTheLatestRatesAndWorstLag(t *testing.T) {
	s := webtest.Busy(3)
	s.Replicas[1].LagBytes, s.Replicas[1].LagSeconds = 9000, 7
	s.Replicas[2].State, s.Replicas[2].LagSeconds = status.ReplicaLoading, 600
	var h history
	for range 2 * maxSamples {
		s.Now = s.Now.Add(2 * time.Second)
		s.Counters.StreamIn += 200
		s.Counters.StreamOut += 400
		s.Counters.SnapshotOut += 1000
		h.add(s)
	}
	got := h.list()
	want := sample{Time: s.Now.UnixMilli(), In: 100, Out: 700, LagBytes: 9000, LagSeconds: 7, Staleness: 0.2}
	if len(got) != maxSamples || got[maxSamples-1] != want {
		t.Errorf("%d samples, the last %+v; want %d and %+v", len(got), got[len(got)-1], maxSamples, want)
	}
}

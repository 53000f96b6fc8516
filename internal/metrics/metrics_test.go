package metrics

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/webtest"
)

func scrape(t *testing.T, handler http.Handler) string {
	t.Helper()
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	if response.Code != http.StatusOK {
		t.Fatalf("status %d: %s", response.Code, response.Body)
	}
	return response.Body.String()
}

func expect(t *testing.T, s status.Status, lines ...string) string {
	t.Helper()
	text := scrape(t, Handler(func() status.Status { return s }))
	for _, line := range lines {
		if !strings.Contains(text, "\n"+line+"\n") {
			t.Errorf("no line %s", line)
		}
	}
	return text
}

func TestNamesFollowTheRules(t *testing.T) {
	s := webtest.Busy(2)
	s.Reads = status.Reads{
		ReadListen: "10.0.0.2:6382", Offered: 1, Withdrawals: map[string]int64{status.OfferStale: 1},
		Replicas: []status.Offer{{Addr: "10.0.1.1:6379", Offered: true, Connections: 3}, {Addr: "10.0.1.2:6379", Reason: status.OfferStale}},
	}
	s.Peers = []status.Peer{{Addr: "10.0.0.3:6380", Up: true}}
	expect(t, s, `psyncd_peer_up{peer="10.0.0.3:6380"} 1`, `psyncd_replicas_offered 1`, `psyncd_replicas_withheld{reason="stale"} 1`,
		`psyncd_replica_offered{reason="stale",replica="10.0.1.2:6379"} 0`, `psyncd_read_connections{to="replica"} 3`)
	c := collector{func() status.Status { return s }}
	problems, err := testutil.CollectAndLint(c)
	if err != nil || len(problems) > 0 {
		t.Errorf("problems %v, error %v", problems, err)
	}
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(c)
	if got, err := registry.Gather(); err != nil || len(got) != len(families) {
		t.Errorf("only %d of %d families were linted; error %v", len(got), len(families), err)
	}
}

func TestValues(t *testing.T) {
	text := expect(t, webtest.Busy(2),
		`psyncd_upstream_up 1`,
		`psyncd_upstream_state{state="up"} 1`,
		`psyncd_upstream_state{state="held"} 0`,
		`psyncd_backlog_size_bytes 1.073741824e+09`,
		`psyncd_backlog_window_seconds 5400`,
		`psyncd_snapshot_age_seconds 1200`,
		`psyncd_snapshot_replay_bytes 2.68435456e+08`,
		`psyncd_origin_forks_total 2`,
		`psyncd_downstream_syncs_total{kind="partial",reason="in_backlog"} 7`,
		`psyncd_snapshot_refreshes_total{result="ok",source="origin"} 1`,
		`psyncd_dropped_replicas_total{reason="timeout"} 2`,
		`psyncd_replicas{state="online"} 2`,
		`psyncd_replica_lag_bytes{replica="10.0.1.2:6379"} 2048`,
		`psyncd_replica_lag_seconds{replica="10.0.1.2:6379"} 0.5`,
	)
	for _, prefix := range []string{`psyncd_build_info{goversion="go`, "go_goroutines ", "process_start_time_seconds "} {
		if !strings.Contains(text, "\n"+prefix) {
			t.Errorf("no line starts with %s", prefix)
		}
	}
}

func TestWhatAlertsUseExistsFromTheStart(t *testing.T) {
	text := expect(t, status.Status{},
		`psyncd_ready 0`, `psyncd_upstream_up 0`, `psyncd_backlog_window_seconds 0`, `psyncd_disk_failing 0`,
		`psyncd_origin_forks_total 0`, `psyncd_store_damaged_files_total 0`, `psyncd_disk_errors_total 0`,
		`psyncd_snapshot_refreshes_total{result="failed",source="local"} 0`,
	)
	if strings.Contains(text, "psyncd_snapshot_age_seconds") {
		t.Error("a snapshot that does not exist has an age")
	}
}

func TestSeriesGoWithTheReplica(t *testing.T) {
	s := webtest.Busy(2)
	handler := Handler(func() status.Status { return s })
	before := scrape(t, handler)
	s.Replicas = s.Replicas[:1]
	after := scrape(t, handler)
	if !strings.Contains(before, "10.0.1.2:") || strings.Contains(after, "10.0.1.2:") || !strings.Contains(after, "10.0.1.1:") {
		t.Errorf("after one of two replicas left:\n%s", after)
	}
}

func TestAnnouncedTextCannotBreakAScrape(t *testing.T) {
	ips := []string{"twin", "twin", "twin", "a\xff", "a\xfe", "x\"} 1\npsyncd_forged 1", "::1", strings.Repeat("é", 5000)}
	s := webtest.Busy(len(ips))
	for i, ip := range ips {
		s.Replicas[i].IP, s.Replicas[i].LagBytes = ip, int64(i)
	}
	s.Replicas[0].ID = 99 // listed first, but connected last
	s.Upstream.Addr = "\xff"
	text := expect(t, s,
		`psyncd_replica_lag_bytes{replica="twin:6379"} 1`,
		`psyncd_replica_lag_bytes{replica="twin:6379#2"} 2`,
		`psyncd_replica_lag_bytes{replica="twin:6379#3"} 0`,
		"psyncd_replica_lag_bytes{replica=\"a\uFFFD:6379#2\"} 4",
		`psyncd_replica_lag_bytes{replica="[::1]:6379"} 6`,
	)
	if strings.Contains(text, "\npsyncd_forged") || strings.Contains(text, strings.Repeat("é", 200)) {
		t.Errorf("a label was not escaped or not cut:\n%s", text)
	}
}

func TestReferenceMatchesTheCollector(t *testing.T) {
	doc, err := os.ReadFile("../../docs/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	documented := map[string]bool{}
	for _, row := range regexp.MustCompile("(?m)^\\| `psyncd_.*$").FindAllString(string(doc), -1) {
		documented[row] = true
	}
	for _, f := range families {
		labels := ""
		if len(f.labels) > 0 {
			labels = "`" + strings.Join(f.labels, "`, `") + "`"
		}
		row := fmt.Sprintf("| `%s` | %s | %s | %s |", f.name, strings.ToLower(f.kind.ToDTO().String()), labels, f.help)
		if !documented[row] {
			t.Errorf("docs/metrics.md lacks this row:\n%s", row)
		}
		delete(documented, row)
	}
	for row := range documented {
		t.Errorf("docs/metrics.md has a row that the collector lacks:\n%s", row)
	}
}

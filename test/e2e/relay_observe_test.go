package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestRelayProbes(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	probes := func(when string, ready int) {
		t.Helper()
		code, _ := c.relay.Get("/healthz")
		relayWant(t, "/healthz "+when, code, http.StatusOK)
		code, _ = c.relay.Get("/readyz")
		relayWant(t, "/readyz "+when, code, ready)
	}
	c.uplink.Sever()
	c.relay = rig.StartPsyncd(t, c.uplink.Addr)
	probes("before the first sync", http.StatusServiceUnavailable)
	c.uplink.Heal()
	c.relay.WaitLinkUp()
	probes("while streaming", http.StatusOK)
	c.origin.Kill()
	c.relay.WaitLinkDown()
	probes("without the origin", http.StatusOK)
	relayWant(t, "psyncd_upstream_up", c.relay.Metrics()["psyncd_upstream_up"], 0)
}

func TestRelayMetricsAgreeWithTheServers(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	start := c.relay.Status().Snapshot.Offset // newer servers follow it with a PING
	steady, laggard := c.join(), c.join()
	c.origin.Churn(relayMiB)
	c.converge()
	end := c.origin.Offset()
	of := func(family string, replica *rig.Redis) string {
		return fmt.Sprintf("psyncd_replica_%s{replica=%q}", family, replica.Addr)
	}
	await := func(want rig.Metrics) (got rig.Metrics) {
		t.Helper()
		rig.Eventually(t, "the metrics", func() error {
			got = c.relay.Metrics()
			for series, value := range want {
				if actual, ok := got[series]; !ok || actual != value {
					return fmt.Errorf("%s is %v (present: %v), want %v", series, actual, ok, value)
				}
			}
			return nil
		})
		return got
	}

	size := float64(c.relay.Status().Snapshot.Size)
	m := await(rig.Metrics{
		"psyncd_upstream_up":                           1,
		"psyncd_origin_forks_total":                    1,
		"psyncd_backlog_start_offset":                  float64(start),
		"psyncd_backlog_end_offset":                    float64(end),
		"psyncd_upstream_acked_offset":                 float64(end),
		"psyncd_snapshot_size_bytes":                   size,
		`psyncd_received_bytes_total{type="stream"}`:   float64(end - start),
		`psyncd_received_bytes_total{type="snapshot"}`: size,
		`psyncd_sent_bytes_total{type="stream"}`:       float64(2 * (end - start)),
		`psyncd_sent_bytes_total{type="snapshot"}`:     2 * size,
		`psyncd_replicas{state="online"}`:              2,
		of("lag_bytes", laggard):                       0,
		of("lag_seconds", laggard):                     0,
	})
	relayWant(t, "full syncs upstream", m.Sum("psyncd_upstream_syncs_total", `kind="full"`), 1)
	relayWant(t, "full syncs downstream", m.Sum("psyncd_downstream_syncs_total", `kind="full"`), 2)
	if used := m["psyncd_disk_used_bytes"]; used < float64(end-start)+size || m["psyncd_snapshot_age_seconds"] <= 0 {
		t.Errorf("disk use %v, snapshot age %v", used, m["psyncd_snapshot_age_seconds"])
	}

	laggard.Freeze()
	c.origin.Churn(1000)
	await(rig.Metrics{of("lag_bytes", laggard): float64(c.origin.Offset() - end), of("lag_bytes", steady): 0})
	rig.Until(t, "a lag in seconds", func() bool { return c.relay.Metrics()[of("lag_seconds", laggard)] > 0 })

	laggard.Kill()
	for series := range await(rig.Metrics{`psyncd_replicas{state="online"}`: 1, of("lag_bytes", steady): 0}) {
		if strings.Contains(series, laggard.Addr) {
			t.Errorf("%s outlives its replica", series)
		}
	}
}

func TestRelayLogsEveryDecisionAsJSON(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	_, link := c.joinByLink()
	c.origin.Churn(1000)
	c.converge()
	at := c.origin.Offset()
	link.Cut()
	c.uplink.Cut()

	for _, side := range []string{status.SideUpstream, status.SideDownstream} {
		c.waitDecision(side, status.KindFull)
		detail := c.waitDecision(side, status.KindPartial).Detail
		relayWantText(t, "the "+side+" decision", detail, strconv.FormatInt(at, 10))
		c.relay.WaitLog(detail)
	}
	relayWant(t, "the exit code", c.relay.Stop(), 0)
	for _, line := range c.relay.Grep() {
		var entry struct{ Level, Time, Message string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Level == "" || entry.Time == "" || entry.Message == "" {
			t.Errorf("a log line is not a whole entry (%v): %s", err, line)
		}
	}
}

func TestRelayShowsTheProgressOfLongTransfers(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, "repl-diskless-sync no")
	c.origin.Fill("seed:", 12*relayMiB)
	partway := func(transfer *status.Transfer) bool {
		return transfer != nil && transfer.Done > 0 && transfer.Done < transfer.Total
	}

	c.uplink.Slow(64 << 10)
	c.relay = rig.StartPsyncd(t, c.uplink.Addr)
	c.relay.WaitLog("receiving a snapshot", `"bytes":`, `"percent":`)
	c.relay.WaitStatus("an incoming transfer", func(s status.Status) bool { return len(s.Incoming) == 1 && partway(&s.Incoming[0]) })
	c.uplink.Heal()

	downlink := rig.NewLink(t, c.relay.Addr)
	downlink.Slow(64 << 10)
	replica := c.add(downlink.Addr)
	c.relay.WaitLog("sending a snapshot", replica.Addr, `"bytes":`, `"percent":`)
	c.relay.WaitStatus("an outgoing transfer", func(s status.Status) bool { return len(s.Replicas) == 1 && partway(s.Replicas[0].Transfer) })
	downlink.Heal()

	c.converge()
	c.wantFull(1, 1)
}

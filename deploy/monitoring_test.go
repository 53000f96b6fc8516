package deploy

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func write(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// decode reads YAML, and so JSON.
func decode(t *testing.T, path string, into any) {
	t.Helper()
	if err := yaml.Unmarshal([]byte(read(t, path)), into); err != nil {
		t.Fatalf("%s: %v", path, err)
	}
}

type rule struct {
	Alert, Expr string
	Annotations struct{ Summary, Action string }
}

func alertRules(t *testing.T) []rule {
	t.Helper()
	var file struct{ Groups []struct{ Rules []rule } }
	decode(t, "prometheus/alerts.yml", &file)
	return file.Groups[0].Rules
}

func TestAlertRules(t *testing.T) {
	rig.NeedsPrograms(t)
	for _, args := range [][]string{{"check", "rules", "prometheus/alerts.yml"}, {"test", "rules", "prometheus/alerts_test.yml"}} {
		if result := rig.Exec(t, "promtool", args...); result.Code != 0 {
			t.Errorf("promtool %v:\n%s", args, result.Output())
		}
	}
	tests, manual := read(t, "prometheus/alerts_test.yml"), read(t, "../docs/monitoring.md")
	for _, r := range alertRules(t) {
		if !strings.Contains(tests, "alertname: "+r.Alert+"\n") || !strings.Contains(tests, "alertname: "+r.Alert+", exp_alerts: []") {
			t.Errorf("%s needs a test in which it fires and one in which it does not", r.Alert)
		}
		if r.Annotations.Summary == "" || r.Annotations.Action == "" || !strings.Contains(manual, "`"+r.Alert+"`") {
			t.Errorf("%s needs a summary, an action and a row in docs/monitoring.md", r.Alert)
		}
	}
}

// query fails unless the Prometheus at addr answers expr with at least one series.
func query(addr, expr string) error {
	client := http.Client{Timeout: rig.Patience}
	response, err := client.Get("http://" + addr + "/api/v1/query?query=" + url.QueryEscape(expr))
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	var answer struct {
		Error string
		Data  struct{ Result []any }
	}
	switch err := json.NewDecoder(response.Body).Decode(&answer); {
	case err != nil:
		return fmt.Errorf("status %d: %w", response.StatusCode, err)
	case answer.Error != "":
		return rig.Final(errors.New(answer.Error))
	case len(answer.Data.Result) == 0:
		return errors.New("no data")
	}
	return nil
}

func TestDashboardAndAlertsAgainstARealPrometheus(t *testing.T) {
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr, "--repl-timeout=5s")
	replica, frozen := rig.StartReplica(t, relay.Addr), rig.StartReplica(t, relay.Addr)
	origin.Do("CONFIG", "SET", "repl-ping-replica-period", "1")
	origin.Fill("key", 1<<20)
	rig.Converged(t, origin, relay, replica, frozen)

	// Series by reason appear with their first event, so cause a drop, a withdrawal and a refusal.
	relay.WaitStatus("both to be offered", func(s status.Status) bool { return s.Reads.Offered == 2 })
	frozen.Freeze()
	conn, err := net.Dial("tcp", relay.Addr)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	if _, err := conn.Write([]byte("POST / HTTP/1.1\r\nHost: psyncd\r\n\r\n")); err != nil {
		t.Fatal(err)
	}

	rules, err := filepath.Abs("prometheus/alerts.yml")
	if err != nil {
		t.Fatal(err)
	}
	config := strings.NewReplacer("psyncd:9380", relay.HTTPAddr, "alerts.yml", rules, "5s", "500ms").Replace(read(t, "compose/prometheus.yml"))
	addr := rig.Addr(t)
	rig.Spawn(t, "prometheus", "--config.file", write(t, "prometheus.yml", config), "--storage.tsdb.path", t.TempDir(), "--web.listen-address", addr)
	expect := func(expr string) {
		t.Helper()
		rig.Eventually(t, "data for "+expr, func() error { return query(addr, expr) })
	}

	var dashboard struct {
		Panels []struct {
			Type, Title string
			Targets     []struct{ Expr string }
		}
		Templating struct{ List []struct{ Query string } }
	}
	decode(t, "grafana/dashboard.json", &dashboard)
	variables := strings.NewReplacer("$instance", ".+", "$__rate_interval", "1m", "$__range", "1h")
	for _, panel := range dashboard.Panels {
		if (panel.Type == "row") != (len(panel.Targets) == 0) {
			t.Errorf("panel %q has %d queries", panel.Title, len(panel.Targets))
		}
		for _, target := range panel.Targets {
			expect(variables.Replace(target.Expr))
		}
	}
	expect(regexp.MustCompile(`^label_values\((\w+), (\w+)\)$`).ReplaceAllString(dashboard.Templating.List[1].Query, `$1{$2!=""}`))

	// promtool's tests make up their series. These are the real ones.
	for _, r := range alertRules(t) {
		for _, name := range regexp.MustCompile(`\b(psyncd|process)_\w+(\{.*?\})?|up\{.*?\}`).FindAllString(r.Expr, -1) {
			expect(name)
		}
	}
	expect(`absent(ALERTS{alertstate="firing"})`)
	origin.Kill()
	relay.WaitStatus("the link to go down", func(s status.Status) bool { return s.Upstream.State != status.LinkUp })
	expect(`ALERTS{alertname="PsyncdUpstreamDown"}`)
}

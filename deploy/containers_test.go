//go:build docker

package deploy

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// topology is compose/compose.yaml, up and running, less Grafana, which has no stand-in.
type topology struct {
	*testing.T
	project, password string
	origin, relay     string // container ids
	replicas          []string
	prometheus        string // HOST:PORT
	clients           string // HOST:PORT
}

func bringUp(t *testing.T, name string) *topology {
	c := &topology{T: t, project: name, password: rand.Text(), prometheus: rig.Addr(t), clients: rig.Addr(t)}
	for key, value := range map[string]string{
		"REDIS_PASSWORD": c.password, "REPL_TIMEOUT": "10",
		"PSYNCD_IMAGE": name, "REDIS_IMAGE": name + "-redis", "PROMETHEUS_IMAGE": name + "-prometheus",
		"STATUS_PORT":     strconv.Itoa(rig.Port(t)),
		"PROMETHEUS_PORT": strings.TrimPrefix(c.prometheus, "127.0.0.1:"),
		"CLIENT_PORT":     strings.TrimPrefix(c.clients, "127.0.0.1:"),
	} {
		t.Setenv(key, value)
	}
	t.Cleanup(func() {
		if t.Failed() {
			logs, _ := compose(name, "logs", "--no-color", "--tail", "40")
			t.Log(logs)
		}
		c.compose("down", "--volumes", "--timeout", "5")
	})
	c.compose("up", "--detach", "--no-build", "origin", "psyncd", "replica", "prometheus")
	c.origin, c.relay = c.compose("ps", "-q", "origin"), c.compose("ps", "-q", "psyncd")
	if c.replicas = strings.Fields(c.compose("ps", "-q", "replica")); len(c.replicas) != 3 {
		t.Fatalf("%d replicas came up, want 3", len(c.replicas))
	}
	rig.Eventually(t, "the origin", func() error {
		_, err := try("docker", "exec", c.origin, "redis-cli", "-e", "CONFIG", "SET", "repl-ping-replica-period", "2")
		return err
	})
	return c
}

func (c *topology) compose(args ...string) string {
	c.Helper()
	out, err := compose(c.project, args...)
	if err != nil {
		c.Fatal(err)
	}
	return out
}

// write adds 70 bytes or so to the stream, n times. A lost or doubled one changes the digest.
func (c *topology) write(n int) {
	c.Helper()
	docker(c.T, "exec", c.origin, "redis-benchmark", "-a", c.password, "-q", "-c", "2", "-P", "50", "-n", strconv.Itoa(n), "-r", "1000",
		"HINCRBY", "counters", "__rand_int__", "1")
}

func statusOf(container string) (s status.Status, err error) {
	out, err := try("docker", "exec", container, "psyncd", "status", "--json")
	if err == nil {
		err = json.Unmarshal([]byte(out), &s)
	}
	return s, err
}

func (c *topology) await(container, what string, cond func(status.Status) bool) (s status.Status) {
	c.Helper()
	rig.Eventually(c.T, what, func() (err error) {
		if s, err = statusOf(container); err == nil && !cond(s) {
			err = fmt.Errorf("the status is %+v", s)
		}
		return err
	})
	return s
}

// awaitDigest waits until a replica has the digest of another server, and returns it.
func (c *topology) awaitDigest(replica, other, after string) string {
	c.Helper()
	want := docker(c.T, "exec", other, "redis-cli", "-e", "DEBUG", "DIGEST")
	rig.Eventually(c.T, "equal digests after "+after, func() error {
		got, err := try("docker", "exec", replica, "redis-cli", "-e", "DEBUG", "DIGEST")
		if err == nil && got != want {
			err = fmt.Errorf("%.12s has %s, want %s", replica, got, want)
		}
		return err
	})
	return want
}

// settle waits for equal digests, and checks that the origin has still forked only once.
func (c *topology) settle(after string) status.Status {
	c.Helper()
	var want string
	for _, replica := range c.replicas {
		want = c.awaitDigest(replica, c.origin, after)
	}
	stats := docker(c.T, "exec", c.origin, "redis-cli", "INFO", "stats")
	if syncs := regexp.MustCompile(`sync_full:\d+`).FindString(stats); syncs != "sync_full:1" {
		c.Fatalf("after %s, the origin has %s", after, syncs)
	}
	c.Logf("after %s: digest %s everywhere, and one full sync on the origin", after, want)
	return c.await(c.relay, "three replicas online", func(s status.Status) bool { return len(s.Replicas) >= 3 })
}

func (c *topology) expectFullSyncs(s status.Status, want int64) {
	c.Helper()
	if got := rig.Count(s.Counters.DownstreamSyncs, status.KindFull); got != want {
		c.Fatalf("psyncd has served %d full syncs since it started, want %d; %+v", got, want, s.Decisions)
	}
}

func awaitHealthy(t *testing.T, container string) {
	t.Helper()
	rig.Until(t, "the health check to pass", func() bool {
		return docker(t, "inspect", "--format", "{{.State.Health.Status}}", container) == "healthy"
	})
}

func TestContainers(t *testing.T) {
	name := buildImages(t)
	if version := docker(t, "run", "--rm", "--network", "none", name, "version"); !strings.Contains(version, name) {
		t.Errorf("the image has the version %q", version)
	}
	out, err := exec.Command("docker", "run", "--rm", "--network", "none", name).CombinedOutput()
	if err == nil || !strings.Contains(string(out), "--allow-unauthenticated") {
		t.Errorf("without a password the image must refuse to start; got %v and %s", err, out)
	}

	c := bringUp(t, name)
	c.write(5000)
	c.expectFullSyncs(c.settle("the start"), 3)
	awaitHealthy(t, c.relay)
	awaitHealthy(t, c.replicas[0])
	if processes := docker(t, "top", c.relay, "-o", "pid,uid"); !strings.Contains(processes, "65532") {
		t.Errorf("psyncd does not run as its own user:\n%s", processes)
	}
	options := rig.ClientOptions(c.clients)
	options.Password = c.password
	if err := rig.Client(t, options).Set(t.Context(), "from", "the host", 0).Err(); err != nil {
		t.Errorf("writing through the published client port: %v", err)
	}

	docker(t, "kill", c.relay)
	c.write(5000)
	docker(t, "start", c.relay)
	c.expectFullSyncs(c.settle("a kill of psyncd"), 0)

	upstream, downstream := name+"_upstream", name+"_downstream"
	docker(t, "network", "disconnect", downstream, c.replicas[0])
	c.write(100_000) // several times the origin's own backlog
	c.await(c.relay, "the replica to time out", func(s status.Status) bool { return len(s.Replicas) == 2 })
	docker(t, "network", "connect", downstream, c.replicas[0])
	c.expectFullSyncs(c.settle("a partition of a replica"), 0)

	docker(t, "network", "disconnect", upstream, c.origin)
	c.write(5000)
	c.await(c.relay, "the upstream to time out", func(s status.Status) bool { return s.Upstream.State != status.LinkUp })
	rig.Eventually(t, "Prometheus to notice", func() error { return query(c.prometheus, `ALERTS{alertname="PsyncdUpstreamDown"}`) })
	rig.Until(t, "a replica's health check to fail", func() bool {
		return docker(t, "inspect", "--format", "{{.State.Health.Status}}", c.replicas[0]) == "unhealthy"
	})
	docker(t, "kill", c.replicas[1])
	docker(t, "start", c.replicas[1])
	c.awaitDigest(c.replicas[1], c.replicas[2], "a kill while the origin is away")
	docker(t, "network", "connect", "--alias", "origin", upstream, c.origin)
	c.settle("a partition of the origin and a kill of a replica")

	c.compose("up", "--detach", "--no-build", "--no-deps", "--force-recreate", "psyncd")
	c.relay = c.compose("ps", "-q", "psyncd")
	c.write(5000)
	c.expectFullSyncs(c.settle("a new container on the old volume"), 0)

	// The second target, as a second tier that makes a snapshot with its own redis-server.
	tier := docker(t, "run", "--detach", "--read-only", "--tmpfs", "/tmp", "--network", downstream, "--env", "REDISCLI_AUTH="+c.password, name+"-with-redis",
		"serve", "--upstream", "psyncd:6380", "--upstream-password", c.password, "--snapshot-from", "local")
	t.Cleanup(func() { docker(t, "rm", "--force", "--volumes", tier) })
	c.await(tier, "the second tier to sync", func(s status.Status) bool { return s.Upstream.State == status.LinkUp })
	c.write(5000)
	docker(t, "exec", tier, "redis-cli", "-e", "-p", "6380", "PSYNCD", "REFRESH")
	c.await(tier, "a local snapshot", func(s status.Status) bool { return s.Snapshot != nil && s.Snapshot.Source == "local" })
	awaitHealthy(t, tier)
	docker(t, "stop", tier)
	if code := docker(t, "inspect", "--format", "{{.State.ExitCode}}", tier); code != "0" {
		t.Errorf("docker stop left the exit code %s", code)
	}
}

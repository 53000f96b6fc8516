package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const pingEachSecond = "repl-ping-slave-period 1"

// stalenessViews reads every place that gives the staleness of a psyncd and of its replicas, in seconds.
func stalenessViews(t *testing.T, relay *rig.Psyncd) map[string]float64 {
	t.Helper()
	number := func(text string) float64 {
		n, err := strconv.ParseFloat(text, 64)
		relayMust(t, err)
		return n
	}
	s, info, metrics := relay.Status(), relay.Info(), relay.Metrics()
	views := map[string]float64{
		"status": s.Staleness, "metric": metrics["psyncd_staleness_seconds"], "INFO": number(info["psyncd_staleness_seconds"]),
		"command": number(fmt.Sprint(relay.Do("PSYNCD", "STALENESS"))) / 1000,
	}
	if len(s.Replicas) > 0 {
		views["replica's status"] = s.Replicas[0].Staleness
	}
	// A replica can leave between two of the readings, and then has no series.
	for _, seconds := range metrics.Select("psyncd_replica_staleness_seconds") {
		views["replica's metric"] = seconds
	}
	if _, text, found := strings.Cut(info["slave0"], "staleness="); found {
		views["replica's INFO"] = number(text)
	}
	return views
}

func awaitFresh(t *testing.T, relay *rig.Psyncd) {
	t.Helper()
	rig.Eventually(t, "every view to read under 2 s", func() error {
		for view, seconds := range stalenessViews(t, relay) {
			if seconds >= 2 {
				return fmt.Errorf("the %s reads %v", view, seconds)
			}
		}
		return nil
	})
}

// wantStaleSince checks invariant 9 for a span after a write that psyncd must still lack.
func wantStaleSince(t *testing.T, relay *rig.Psyncd, written time.Time, span time.Duration) {
	t.Helper()
	for done := false; !done; time.Sleep(200 * time.Millisecond) {
		age := time.Since(written)
		done = age > span
		for view, seconds := range stalenessViews(t, relay) {
			if seconds < age.Seconds()-0.01 { // the views round to milliseconds
				t.Fatalf("the %s reads %v s, while a write of %v ago is missing", view, seconds, age)
			}
		}
	}
}

func wantHTTP(t *testing.T, relay *rig.Psyncd, path string, want int) {
	t.Helper()
	code, _ := relay.Get(path)
	relayWant(t, path, code, want)
}

func TestStalenessThroughTiers(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*relayChain) (mend func()){
		"dead": func(c *relayChain) func() {
			c.origin.Shutdown()
			return func() { c.origin.Start() }
		},
		"hung": func(c *relayChain) func() {
			c.origin.Freeze()
			return c.origin.Thaw
		},
		"cut": func(c *relayChain) func() {
			c.uplink.BlackHole()
			return c.uplink.Heal
		},
		"slow": func(c *relayChain) func() {
			c.uplink.Slow(8 << 10)
			c.origin.Fill("burst", 2*relayMiB)
			return c.uplink.Heal
		},
		"frozen parent": func(c *relayChain) func() {
			c.relay.Freeze()
			return c.relay.Thaw
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t, withoutPings).serve()
			child := rig.StartPsyncd(t, c.relay.Addr)
			replica := c.add(child.Addr)
			c.converge()
			awaitFresh(t, child)
			relayWant(t, "the number of views", len(stalenessViews(t, child)), 7)
			awaitProbe(t, replica.Addr, "2s")

			mend := fault(c)
			wantStaleSince(t, child, time.Now(), 2500*time.Millisecond)
			wantHTTP(t, child, "/readyz?max-stale=2s", http.StatusServiceUnavailable)
			wantHTTP(t, child, "/readyz?max-stale=1h", http.StatusOK)
			wantHTTP(t, child, "/readyz", http.StatusOK)
			wantProbe(t, 1, "behind the origin", replica.Addr, "2s")
			if name != "slow" {
				child.WaitStatus("the path to go down", func(s status.Status) bool { return s.Upstream.Path == "down" })
			}

			mend()
			c.converge()
			awaitFresh(t, child)
			awaitProbe(t, replica.Addr, "2s")
		})
	}
}

func TestStalenessBelowAStockReplica(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, pingEachSecond)
	middle := rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: c.uplink.Addr})
	middle.WaitLinkUp()
	relay := rig.StartPsyncd(t, middle.Addr)
	awaitFresh(t, relay)
	c.uplink.BlackHole()
	// The stock replica may yet read what was on its way.
	wantStaleSince(t, relay, time.Now().Add(time.Second), 3*time.Second)
	c.uplink.Sever()
	relay.WaitStatus("the path to go down", func(s status.Status) bool { return s.Upstream.Path == "down" })
	c.uplink.Heal()
	awaitFresh(t, relay)
}

func TestStalenessWithoutInfo(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	c := newRelayChain(t, pingEachSecond, "user relay on >secret +ping +replconf +psync")
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: rig.URL(c.uplink.Addr, "relay", "secret"), Password: "pw", Flags: []string{"--requirepass", "pw"}})
	awaitFresh(t, relay)
	c.uplink.BlackHole()
	wantStaleSince(t, relay, time.Now().Add(time.Second), 2*time.Second)
	c.uplink.Heal()
	awaitFresh(t, relay)
	relayWant(t, "warnings", len(relay.Grep("staleness is the time since its last byte")), 1)
}

// Bytes keep coming on a slow link, and must not pass for the present when the questions stop being answered.
func TestLosingInfoDoesNotHideAKnownLag(t *testing.T) {
	t.Parallel()
	if !needRedis6(t) {
		return
	}
	c := newRelayChain(t, pingEachSecond, "user relay on >secret +ping +replconf +psync +info")
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: rig.URL(c.uplink.Addr, "relay", "secret"), Password: "pw", Flags: []string{"--requirepass", "pw"}})
	awaitFresh(t, relay)
	c.uplink.Slow(8 << 10)
	c.origin.Fill("burst", 2*relayMiB)
	written, at := time.Now(), c.origin.Position()
	// To turn down a position past the origin's, psyncd must have asked for that.
	rig.Until(t, "psyncd to learn of the burst", func() bool {
		return relay.Client.Do(t.Context(), "PSYNCD", "STALENESS", at.ID, at.Offset+relayMiB).Err() != nil
	})
	c.origin.Do("ACL", "SETUSER", "relay", "-info")
	wantStaleSince(t, relay, written, time.Since(written)+2*time.Second)
	c.uplink.Heal()
	awaitFresh(t, relay)
}

func TestStalenessOutlastsARestart(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	c.origin.Do("SET", "k", "v")
	c.converge()
	rig.Until(t, "the store to note a sound link", func() bool {
		manifest, _ := os.ReadFile(filepath.Join(c.relay.Dir, "psyncd.meta"))
		return strings.Contains(string(manifest), "on_time")
	})
	c.uplink.Sever()
	cut := time.Now()
	c.relay.Restart()
	wantStaleSince(t, c.relay, cut, 6*time.Second)
	if got := c.relay.Status().Stale(); got > time.Hour {
		t.Errorf("after a restart the staleness is %v, although the store knows better", got)
	}

	// What a new tier has just received is as old as its parent's, also after a restart of both.
	child := rig.StartPsyncd(t, c.relay.Addr)
	child.WaitLinkUp()
	wantStaleSince(t, child, cut, time.Since(cut)+1500*time.Millisecond)
	c.relay.Kill()
	child.Restart()
	wantStaleSince(t, child, cut, 0)

	// So is the start of a catch-up that a crash cuts short.
	c.origin.Fill("burst", 512<<10)
	written := time.Now()
	c.relay.Start()
	wantStaleSince(t, c.relay, written, 5*time.Second)
	end := c.relay.Status().Backlog.End
	c.uplink.After(200<<10, c.uplink.Sever)
	c.uplink.Heal()
	c.relay.WaitStatus("a part of the burst", func(s status.Status) bool { return s.Backlog.End > end })
	c.relay.WaitLinkDown()
	c.relay.Restart()
	wantStaleSince(t, c.relay, written, 0)
}

func TestStalenessOfPositions(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	relay := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: origin.Addr, Password: "a", Flags: []string{
		"--requirepass", "a", "--user", "fleet:replica:r", "--user", "ops:monitor:m",
	}})
	relay.WaitLinkUp()
	heir := startHeir(t, origin)
	rig.Converged(t, origin, relay, heir.Redis)
	heir.leave()
	kept := origin.Position()
	origin.Do("SET", "lost", "write")
	written, lost := time.Now(), origin.Position()
	rig.Converged(t, origin, relay)

	for user, password := range map[string]string{"fleet": "r", "ops": "m"} {
		client := rig.Client(t, &redis.Options{Addr: relay.Addr, Username: user, Password: password, ReadTimeout: rig.Patience})
		age := time.Since(written)
		if ms, err := client.Do(t.Context(), "PSYNCD", "STALENESS", kept.ID, kept.Offset).Int64(); err != nil || ms < age.Milliseconds() {
			t.Errorf("%s got %d ms and error %v for a position that lacks a write of %v ago", user, ms, err, age)
		}
		relayWantText(t, user+"'s PAUSE", fmt.Sprint(client.Do(t.Context(), "PSYNCD", "PAUSE").Err()), "NOPERM")
	}
	relayWantText(t, "a stranger's answer", dialRelayWire(t, relay.Addr).ask("PSYNCD STALENESS"), "-NOAUTH")
	failure := func(args ...any) string {
		return fmt.Sprint(relay.Client.Do(t.Context(), append([]any{"PSYNCD", "STALENESS"}, args...)...).Err())
	}
	relayWantText(t, "a foreign id", failure(strings.Repeat("a", 40), 1), "not on the surviving history")
	relayWantText(t, "a negative offset", failure(kept.ID, -1), "offset")
	relayWantText(t, "no offset", failure(kept.ID), "wrong number")
	relayWant(t, "the error before the rewind", failure(lost.ID, lost.Offset), "<nil>")
	wantHTTP(t, relay, "/readyz?max-stale=soon", http.StatusBadRequest)

	origin.Kill()
	heir.Promote()
	heir.Fill("new", 4<<10)
	repoint(t, relay, heir.Addr)
	rig.Converged(t, heir.Redis, relay)
	relayWantText(t, "an abandoned position", failure(lost.ID, lost.Offset), "not on the surviving history")
	relayWant(t, "the error at the branch point", failure(kept.ID, kept.Offset), "<nil>")
	awaitFresh(t, relay)
}

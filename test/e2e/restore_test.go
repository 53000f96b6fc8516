package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// wantRun runs a subcommand that must exit with code.
func wantRun(t *testing.T, code int, args ...string) rig.Result {
	t.Helper()
	result := rig.RunPsyncd(t, args...)
	if result.Code != code {
		t.Fatalf("psyncd %q exited with %d, want %d:\n%.4000s", args, result.Code, code, result.Output())
	}
	return result
}

// restoreTo exports a point, and starts a stock server on the file.
func restoreTo(t *testing.T, dir string, point ...string) *rig.Redis {
	t.Helper()
	folder := t.TempDir()
	wantRun(t, 0, append([]string{"export", "--dir", dir, "--out", filepath.Join(folder, "appendonly.aof")}, point...)...)
	// By default Redis would drop half a transaction by itself.
	return rig.StartRedis(t, fmt.Sprintf("dir %q", folder), "appendonly yes", "aof-load-truncated no")
}

// restorePoint is a state of the origin that psyncd has stored.
type restorePoint struct{ offset, time, digest string }

func markPoint(c *relayChain) restorePoint {
	c.t.Helper()
	offset := c.origin.Offset()
	rig.Reached(c.t, offset, c.relay)
	now := time.Now().Add(time.Millisecond) // after that of the last command
	// Commands that arrive within 10 ms share one time.
	rig.Until(c.t, "the next block of the index", func() bool { return time.Since(now) > 15*time.Millisecond })
	return restorePoint{strconv.FormatInt(offset, 10), now.Format(time.RFC3339Nano), c.origin.Digest()}
}

func TestRestoreUndoesAFlushall(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	c.origin.Pipeline(relayEveryType(c.origin.Version, "snapshot_")...)
	c.serve()
	c.origin.Pipeline(relayEveryType(c.origin.Version, "stream_")...)
	load := rig.StartLoad(t, c.origin, rig.Mixed)
	load.Advance(60)
	refreshNow(t, c.relay)
	load.Advance(60)
	load.Stop()
	for db := range 4 {
		c.origin.Pipeline([]any{"SELECT", db}, []any{"DEL", "fleeting:0", "fleeting:1", "fleeting:2", "fleeting:3",
			"fleeting:4", "fleeting:5", "fleeting:6", "fleeting:7"})
	}
	before := markPoint(c)

	c.origin.Do("FLUSHALL")
	c.origin.Do("SET", "life", "goes on")
	refreshNow(t, c.relay) // the newest snapshot is of no use
	after := markPoint(c)

	for _, state := range []string{"live", "killed"} {
		if state == "killed" {
			c.relay.Kill()
			defer wantUnchanged(t, c.relay.Dir)()
		}
		found := strings.Fields(wantRun(t, 0, "log", "--dir", c.relay.Dir, "--command", "flushall").Stdout)
		if len(found) != 4 || found[3] != "FLUSHALL" {
			t.Fatalf("the log of the %s store shows %q", state, found)
		}
		relayWant(t, state+", by offset", restoreTo(t, c.relay.Dir, "--offset", found[0]).Digest(), before.digest)
		relayWant(t, state+", by time", restoreTo(t, c.relay.Dir, "--time", before.time).Digest(), before.digest)
		relayWant(t, state+", to the end", restoreTo(t, c.relay.Dir, "--offset", "end").Digest(), after.digest)
	}
}

func TestRestoreFromThePreviousHistory(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	c.origin.Do("SET", "old", "early")
	early := markPoint(c)
	c.origin.Do("SET", "old", "late")
	late := markPoint(c)
	c.origin.RestartEmpty()
	rig.Converged(t, c.origin, c.relay)
	c.origin.Do("SET", "new", "life")
	current := markPoint(c)
	dir := c.relay.Dir

	relayWantText(t, "the list", wantRun(t, 0, "export", "--dir", dir, "--list").Stdout,
		"history 0 (current), id "+c.origin.Position().ID, "history 1 (previous)", "offsets 0 to "+late.offset)
	wantLogged(t, dir, "db0 SET new life")
	wantLogged(t, dir, "db0 SET old early; db0 SET old late", "--history", "1")
	relayWant(t, "the current end", restoreTo(t, dir, "--offset", "end").Digest(), current.digest)
	relayWant(t, "the previous end", restoreTo(t, dir, "--history", "1", "--offset", "end").Digest(), late.digest)
	c.relay.Stop()
	relayWant(t, "a previous time", restoreTo(t, dir, "--history", "1", "--time", early.time).Digest(), early.digest)

	out := filepath.Join(t.TempDir(), "a.aof")
	relayWantText(t, "the refusal", wantRun(t, 5, "export", "--dir", dir, "--out", out, "--time", early.time).Stderr, "try --history 1")
	relayWantText(t, "the refusal", wantRun(t, 1, "log", "--dir", dir, "--history", "2").Stderr, "there is no history 2")
}

func TestRestoreNeverHoldsHalfATransaction(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	c.origin.Do("SET", "a", "before")
	before := markPoint(c)
	// It spans several blocks, and changes the database.
	c.origin.Pipeline([]any{"MULTI"}, []any{"SET", "a", "inside"}, []any{"SET", "large", strings.Repeat("x", relayMiB)},
		[]any{"SELECT", 2}, []any{"SET", "b", "inside"}, []any{"EXEC"})
	after := markPoint(c)

	inside := []int64{c.origin.Offset() - 1, relayMiB / 2}
	for _, command := range readLog(t, c.relay.Dir, "--all", "--from", before.offset) {
		inside = append(inside, command.Offset)
	}
	relayWant(t, "points to try", len(inside), 8)
	for _, offset := range inside {
		relayWant(t, fmt.Sprint("the digest at ", offset), restoreTo(t, c.relay.Dir, "--offset", fmt.Sprint(offset)).Digest(), before.digest)
	}
	relayWant(t, "the digest after EXEC", restoreTo(t, c.relay.Dir, "--offset", after.offset).Digest(), after.digest)
	relayWantText(t, "the result", wantRun(t, 0, "export", "--dir", c.relay.Dir, "--offset", "5000", "--out", filepath.Join(t.TempDir(), "a.aof")).Stdout,
		"up to offset "+before.offset, "offset 5000 lies inside")
}

// A replica's snapshot is followed by no SELECT.
func TestRestoreStartsInTheSnapshotsDatabase(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, withoutPings)
	donor := rig.StartReplica(t, origin.Addr)
	donor.WaitLinkUp()
	origin.Pipeline([]any{"SELECT", 5}, []any{"SET", "k", "snapshot"})
	rig.Converged(t, origin, donor)
	relay := rig.StartPsyncd(t, donor.Addr)
	relay.WaitLinkUp()
	origin.Pipeline([]any{"SELECT", 5}, []any{"SET", "k", "stream"})
	rig.Converged(t, origin, relay)

	wantLogged(t, relay.Dir, "db5 SET k stream", "--all")
	relayWant(t, "the digest", restoreTo(t, relay.Dir, "--offset", "end").Digest(), origin.Digest())
}

func TestRestoreLetsExpiredKeysGo(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	const lifetime = 3 * time.Second
	// Replaying INCR on a key that has expired must not bring it back without an expiry.
	c.origin.Pipeline([]any{"PSETEX", "snapshot:brief", lifetime.Milliseconds(), 1}, []any{"PSETEX", "rescued", lifetime.Milliseconds(), 1})
	refreshNow(t, c.relay)
	c.origin.Pipeline([]any{"SET", "stream:brief", 1}, []any{"PEXPIREAT", "stream:brief", time.Now().Add(time.Second).UnixMilli()},
		[]any{"INCR", "stream:brief"}, []any{"INCR", "snapshot:brief"}, []any{"INCR", "rescued"}, []any{"PERSIST", "rescued"})
	point := markPoint(c)
	rig.Until(t, "the keys to expire", func() bool { return c.origin.Do("PTTL", "stream:brief").(int64) < 0 })
	rig.Until(t, "the keys to expire", func() bool { return c.origin.Do("PTTL", "snapshot:brief").(int64) < 0 })

	restored := restoreTo(t, c.relay.Dir, "--offset", point.offset)
	for _, key := range []string{"snapshot:brief", "stream:brief", "rescued"} {
		relayWant(t, key, restored.Do("GET", key), c.origin.Do("GET", key))
	}
}

func TestRestoreGuardsItsOutput(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	c.origin.Do("SET", "k", "v")
	end := markPoint(c)
	folder := t.TempDir()
	out := writeFile(t, filepath.Join(folder, "appendonly.aof"), "precious")
	export := func(code int, args ...string) rig.Result {
		t.Helper()
		return wantRun(t, code, append([]string{"export", "--dir", c.relay.Dir}, args...)...)
	}

	unchanged := wantUnchanged(t, folder)
	relayWantText(t, "an existing file", export(1, "--offset", "end", "--out", out).Stderr, out+" exists", "--force")
	relayWantText(t, "a folder", export(1, "--offset", "end", "--out", folder).Stderr, "must name a file")
	relayWantText(t, "the store", export(1, "--offset", "end", "--force", "--out", filepath.Join(c.relay.Dir, "psyncd.meta")).Stderr, "store's folder")
	for _, point := range [][]string{{"--offset", "999999"}, {"--time", "2001-01-01"}, {"--time", "2999-01-01"}} {
		relayWantText(t, "out of range", export(5, append(point, "--force", "--out", out)...).Stderr, "out of range", "offsets 0 to "+end.offset+", 2")
	}
	for _, point := range [][]string{nil, {"--offset", "soon"}, {"--offset=-1"}, {"--time", "12"}, {"--offset", "1", "--time", "now"}} {
		export(2, append(point, "--force", "--out", out)...)
	}
	unchanged()

	result := export(0, "--offset", "end", "--force", "--json", "--out", out)
	relayWantText(t, "the progress", result.Stderr, "exporting: 100%")
	var done struct {
		Offset json.Number
		Size   int64 `json:"size_bytes"`
	}
	relayMust(t, json.Unmarshal([]byte(result.Stdout), &done))
	info, err := os.Stat(out)
	relayMust(t, err)
	relayWant(t, "the offset", done.Offset.String(), end.offset)
	relayWant(t, "the size", done.Size, info.Size())
	relayWant(t, "the mode", info.Mode(), 0o600)
}

func TestRestoreAroundDamage(t *testing.T) {
	t.Parallel()
	var early restorePoint
	c := damageableChain(t, func(c *relayChain) {
		c.origin.Do("SET", "early", 1)
		early = markPoint(c)
	})
	refreshNow(t, c.relay)
	c.origin.Do("SET", "late", 1)
	end := markPoint(c)
	c.relay.Stop()

	dir := copyStore(t, c.relay.Dir)
	relayMust(t, fileHarms["flipped"](storeFile(t, dir, "*.rdb", -1)))
	relayWant(t, "the digest from the older snapshot", restoreTo(t, dir, "--offset", "end").Digest(), end.digest)

	segment, folder := storeFiles["segment"](t, dir), t.TempDir()
	relayMust(t, fileHarms["flipped"](segment))
	defer wantUnchanged(t, folder)()
	refusal := wantRun(t, 3, "export", "--dir", dir, "--offset", "end", "--out", filepath.Join(folder, "a.aof")).Stderr
	relayWantText(t, "the refusal", refusal, filepath.Base(segment), "--offset ")
	restoreTo(t, dir, "--offset", strings.Fields(refusal[strings.LastIndex(refusal, "--offset "):])[1])
	relayWant(t, "the digest before the damage", restoreTo(t, dir, "--offset", early.offset).Digest(), early.digest)
	relayWantText(t, "the log", wantRun(t, 3, "log", "--dir", dir).Output(), "SET early 1", filepath.Base(segment), "--from")
	wantLogged(t, dir, "db0 SET late 1", "--from", fmt.Sprint(c.origin.Offset()-100), "--key", "late")
}

// The stream outgrows the budget several times, while the start of the window stays restorable.
func TestRestoreWindowIsKept(t *testing.T) {
	t.Parallel()
	const window = time.Second
	c := newRelayChain(t, withoutPings).serve("--max-disk", "8mb", "--restore-window", window.String())
	var points []restorePoint
	var taken []time.Time
	for i := range 8 {
		// One command for each snapshot, at any speed. The value packs to next to nothing.
		c.origin.Do("SET", "churn", strings.Repeat(strconv.Itoa(i), 3*relayMiB/2))
		points = append(points, markPoint(c))
		end := c.origin.Offset()
		s := c.relay.WaitStatus("a snapshot that nobody asked for", func(s status.Status) bool { return s.Snapshot != nil && s.Snapshot.Offset >= end })
		taken = append(taken, s.Snapshot.Taken)
		if i > 0 && s.Backlog.RestoreFrom.After(s.Now.Add(-window)) {
			t.Fatalf("at %v, nothing before %v can be restored", s.Now, s.Backlog.RestoreFrom)
		}
	}
	c.relay.Stop()
	c.wantDiskUse(8 * relayMiB)

	// The window lies between the last two snapshots. Nothing older is promised.
	for i := len(points) - 2; i < len(points); i++ {
		at := taken[i].Format(time.RFC3339Nano)
		relayWant(t, "the digest at "+at, restoreTo(t, c.relay.Dir, "--time", at).Digest(), points[i].digest)
	}
	dir := copyStore(t, c.relay.Dir)
	relayMust(t, fileHarms["flipped"](storeFile(t, dir, "*.rdb", -1)))
	relayWant(t, "the digest from the window's stream", restoreTo(t, dir, "--offset", "end").Digest(), points[len(points)-1].digest)
	wantRun(t, 5, exportArgs(t, c.relay.Dir, "--offset", points[0].offset)...)
}

// Snapshots outgrow the budget. Those in between must go, not the one that the window starts from.
func TestRestoreWindowOutranksNewerSnapshots(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings)
	c.origin.Fill("seed:", relayMiB)
	c.serve("--max-disk", "6mb", "--restore-window", "1h")
	c.origin.Do("SET", "k", "first")
	first := markPoint(c)
	for range 7 {
		c.origin.Do("INCR", "later")
		rig.Reached(t, c.origin.Offset(), c.relay)
		refreshNow(t, c.relay)
	}
	c.relay.Stop()
	c.wantDiskUse(6 * relayMiB)
	relayWant(t, "the digest", restoreTo(t, c.relay.Dir, "--time", first.time).Digest(), first.digest)
}

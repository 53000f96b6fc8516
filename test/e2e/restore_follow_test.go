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

	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/replstream"
)

type feedLine struct {
	Event, Resume string
	Offset        int64
	End           int64 `json:"end_offset"`
	Args          []string
}

func startFeed(t *testing.T, dir string, flags ...string) *rig.Process {
	t.Helper()
	return rig.Spawn(t, rig.PsyncdBinary(t), append([]string{"log", "--dir", dir, "--follow", "--json", "--command", "set"}, flags...)...)
}

// readFeed waits for a SET of the key last, and returns the keys and events so far, and the last line.
func readFeed(t *testing.T, feed *rig.Process, last string) (seen string, line feedLine) {
	t.Helper()
	feed.WaitLog(`["`+last+`"`, `"}`)
	var words []string
	for text := range strings.Lines(feed.Log()) {
		line = feedLine{}
		relayMust(t, json.Unmarshal([]byte(text), &line))
		if line.Event != "" {
			words = append(words, fmt.Sprintf("%s@%d", line.Event, line.Offset))
		} else {
			words = append(words, line.Args[0])
		}
	}
	return strings.Join(words, " "), line
}

func wantFeed(t *testing.T, feed *rig.Process, want string) feedLine {
	t.Helper()
	seen, line := readFeed(t, feed, want[strings.LastIndexByte(want, ' ')+1:])
	relayWant(t, "the feed", seen, want)
	return line
}

func TestFeedResumesAcrossRewindsAndStopsAtAGap(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	heir, dir := startHeir(t, c.origin), c.relay.Dir
	heir.WaitLinkUp()
	live, text := startFeed(t, dir), rig.Spawn(t, rig.PsyncdBinary(t), "log", "--dir", dir, "-f")
	c.origin.Do("SET", "kept", 1)
	rig.Converged(t, c.origin, heir.Redis)
	heir.leave()
	kept, rewind := wantFeed(t, live, "kept"), fmt.Sprint("rewind@", heir.Offset())
	c.origin.Do("SET", "lost", 1)
	lost := wantFeed(t, live, "kept lost")
	text.WaitLog("SET lost")

	c.origin.Kill()
	heir.Promote()
	// Of the same length, so that the old offset is a boundary of the new stream too.
	heir.Do("SET", "new1", 1)
	heir.Do("SET", "new2", 1)
	repoint(t, c.relay, heir.Addr)
	after := wantFeed(t, live, "kept lost "+rewind+" new1 new2")
	text.WaitLog("rewind: ", "taken back")

	heir.Do("SET", "last", 1)
	for from, want := range map[string]string{
		kept.Resume:                     "new1 new2 last",
		lost.Resume:                     rewind + " new1 new2 last",
		strconv.FormatInt(lost.End, 10): rewind + " new1 new2 last",
		after.Resume:                    "last",
	} {
		feed := startFeed(t, dir, "--from", from)
		wantFeed(t, feed, want)
		relayWant(t, "the exit code on SIGTERM", feed.Stop(), 0)
	}

	heir.RestartEmpty()
	heir.Promote()
	rig.Converged(t, heir.Redis, c.relay)
	heir.Fill("fresh", 4<<10) // past the old offsets
	rig.Converged(t, heir.Redis, c.relay)
	relayWant(t, "the exit code at a gap", live.Wait(), 5)
	relayWantText(t, "a resumed feed", wantRun(t, 5, "log", "--dir", dir, "-f", "--json", "--from", after.Resume).Stdout, `{"event":"gap"`)
	text.WaitLog("gap: ")
	text.WaitLog("SET fresh")
}

func TestFeedMissesNothingOverRestartsAndAFailover(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, relayLargeBacklog).serve()
	heir := startHeir(t, c.origin)
	heir.WaitLinkUp()
	feed, master := startFeed(t, c.relay.Dir), c.origin
	var want []string
	for round := range 4 {
		for i := range 200 {
			want = append(want, fmt.Sprint("k", round, ":", i))
			master.Do("SET", want[len(want)-1], strings.Repeat("x", 1+i*i))
		}
		switch round {
		case 0:
			c.relay.Kill()
			c.relay.Start()
		case 1:
			rig.Converged(t, c.origin, heir.Redis, c.relay)
			heir.Promote()
			repoint(t, c.relay, heir.Addr)
			master = heir.Redis
		case 2:
			rig.Converged(t, master, c.relay)
			refreshNow(t, c.relay)
		}
	}
	wantFeed(t, feed, strings.Join(want, " "))
	relayWantText(t, "a misspelt name", wantRun(t, 0, "log", "--dir", c.relay.Dir, "--command", "flushal").Stderr, "nothing matched")
}

func TestExportWarnsOfKeysThatHaveExpiredSince(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t)
	soon := time.Now().Add(9 * time.Minute).UnixMilli()
	c.origin.Pipeline([]any{"SET", "lasting", 1, "EX", 86400}, []any{"SELECT", 5}, []any{"SET", "in the snapshot", 1, "EX", 540})
	c.serve()
	c.origin.Pipeline([]any{"SELECT", 0}, []any{"SET", "in the stream", 1}, []any{"PEXPIREAT", "in the stream", soon})
	markPoint(c)
	folder := t.TempDir()
	out := filepath.Join(folder, "appendonly.aof")
	relayWantText(t, "the warning", wantRun(t, 0, "export", "--dir", c.relay.Dir, "--offset", "end", "--out", out).Stderr, "up to 2 within 10m")

	// The cure, for a key whose time has passed.
	file, err := os.OpenFile(out, os.O_APPEND|os.O_WRONLY, 0)
	relayMust(t, err)
	_, err = file.Write(replstream.AppendRequest(replstream.AppendRequest(nil, "PEXPIREAT", "in the stream", "1"), "PERSIST", "in the stream"))
	relayMust(t, err)
	relayMust(t, file.Close())
	restored := rig.StartRedis(t, fmt.Sprintf("dir %q", folder), "appendonly yes")
	relayWant(t, "the key's TTL", restored.Do("TTL", "in the stream"), any(int64(-1)))
}

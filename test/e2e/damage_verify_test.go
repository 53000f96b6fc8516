package e2e

import (
	"encoding/json"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// wantUnchanged returns a check that no file in dir has come, gone or been written since.
func wantUnchanged(t *testing.T, dir string) func() {
	t.Helper()
	describe := func() string {
		entries, err := os.ReadDir(dir)
		relayMust(t, err)
		var text strings.Builder
		for _, entry := range entries {
			info, err := entry.Info()
			relayMust(t, err)
			content, err := os.ReadFile(filepath.Join(dir, entry.Name()))
			relayMust(t, err)
			fmt.Fprintln(&text, entry.Name(), info.Mode(), info.ModTime(), crc32.ChecksumIEEE(content))
		}
		return text.String()
	}
	before := describe()
	return func() { t.Helper(); relayWant(t, "the folder", describe(), before) }
}

func copyStore(t *testing.T, dir string) string {
	t.Helper()
	clone := t.TempDir()
	relayMust(t, os.CopyFS(clone, os.DirFS(dir)))
	return clone
}

type verifyVerdict struct {
	OK        bool
	Histories int
	Snapshots int `json:"good_snapshots"`
	Segments  int `json:"good_segments"`
	Damaged   []struct{ File, Problem string }
}

func verifyJSON(t *testing.T, code int, dir string) (v verifyVerdict) {
	t.Helper()
	relayMust(t, json.Unmarshal([]byte(wantRun(t, code, "verify", "--dir", dir, "--json").Stdout), &v))
	return v
}

func TestVerifyPassesAGoodStore(t *testing.T) {
	t.Parallel()
	c := damageableChain(t, nil)
	c.relay.Kill()
	relayMust(t, os.Remove(filepath.Join(c.relay.Dir, "psyncd.lock")))
	defer wantUnchanged(t, c.relay.Dir)()

	result := wantRun(t, 0, "verify", "--dir", c.relay.Dir)
	relayWantText(t, "the verdict", result.Stdout, "ok: ", "1 snapshot and 3 segments of 1 history")
	relayWantText(t, "the progress", result.Stderr, "verifying: 100%")
	relayWant(t, "the progress with -q", wantRun(t, 0, "verify", "--dir", c.relay.Dir, "-q").Stderr, "")
	if v := verifyJSON(t, 0, c.relay.Dir); !v.OK || v.Snapshots != 1 || v.Segments != 3 || len(v.Damaged) > 0 {
		t.Errorf("the verdict is %+v", v)
	}
}

func TestVerifyNamesEachDamagedFile(t *testing.T) {
	t.Parallel()
	c := damageableChain(t, nil)
	c.relay.Stop()
	// All at once, since each only waits to be sure that no psyncd is at work.
	var cases sync.WaitGroup
	defer cases.Wait()
	for kind, pick := range storeFiles {
		for how, harm := range fileHarms {
			cases.Go(func() {
				t.Run(kind+" "+how, func(t *testing.T) {
					dir := copyStore(t, c.relay.Dir)
					file := pick(t, dir)
					relayMust(t, harm(file))
					defer wantUnchanged(t, dir)()
					if v := verifyJSON(t, 3, dir); v.OK || len(v.Damaged) != 1 || v.Damaged[0].File != file || v.Damaged[0].Problem == "" {
						t.Errorf("want damage to %s alone, got %+v", file, v)
					}
				})
			})
		}
	}
}

func TestVerifyGoesOnAfterDamageAndIntoThePreviousHistory(t *testing.T) {
	t.Parallel()
	c := damageableChain(t, nil)
	files := []string{storeFiles["snapshot"](t, c.relay.Dir), storeFiles["segment"](t, c.relay.Dir)}
	c.origin.RestartEmpty()
	c.origin.Do("SET", "life", "another")
	c.converge()
	c.relay.Stop()
	for _, file := range files {
		relayMust(t, fileHarms["flipped"](file))
	}
	relayWantText(t, "the verdict", wantRun(t, 3, "verify", "--dir", c.relay.Dir).Stdout,
		"damaged: "+files[0], "damaged: "+files[1], "2 histories", "2 files are damaged")
}

func TestVerifyAndItsKinRefuseWhatTheyCannotRead(t *testing.T) {
	t.Parallel()
	newer, other := t.TempDir(), t.TempDir()
	const store = `{"unheard_of":true}`
	sum := crc32.Update(2, crc32.MakeTable(crc32.Castagnoli), []byte(store))
	writeFile(t, filepath.Join(newer, "psyncd.meta"), fmt.Sprintf(`{"format":2,"crc32c":%d,"store":%s}`, sum, store))
	file := writeFile(t, filepath.Join(other, "dump.rdb"), "REDIS0010")
	defer wantUnchanged(t, newer)()
	defer wantUnchanged(t, other)()

	out := t.TempDir()
	defer wantUnchanged(t, out)()
	for _, command := range [][]string{{"verify"}, {"log"}, {"export", "--offset", "end", "--out", filepath.Join(out, "a.aof")}} {
		refusal := func(code int, dir string) string { return wantRun(t, code, append(command, "--dir", dir)...).Stderr }
		relayWantText(t, "a newer store", refusal(4, newer), "newer format: 2", "run a newer psyncd")
		relayWantText(t, "another folder", refusal(1, other), "no psyncd store in "+other)
		relayWantText(t, "no folder", refusal(1, filepath.Join(other, "typo")), "no psyncd store")
		relayWantText(t, "a file", refusal(1, file), "not a directory")
	}
}

// Deletions and rewrites by a running psyncd must pass neither for damage nor into an export.
func TestVerifyAndExportBesideABusyPsyncd(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, relayLargeBacklog).serve("--max-disk", "4mb")
	load := rig.StartLoadWith(t, c.origin.ClientOptions(), rig.LoadOptions{Batch: bulkyCounters})
	c.relay.WaitStatus("the first deletion", func(s status.Status) bool { return s.Backlog.Start > relayMiB })
	for range 5 {
		load.Advance(20)
		wantRun(t, 0, "verify", "--dir", c.relay.Dir)
		refreshNow(t, c.relay)
		restored := restoreTo(t, c.relay.Dir, "--offset", "end")
		relayWant(t, "the twin of the counter", restored.Do("GET", "twin"), restored.Do("GET", "counter"))
	}
}

func bulkyCounters(rng *rand.Rand) [][]any {
	return [][]any{{"MULTI"}, {"INCR", "counter"}, {"SET", "bulk", rig.Noise(rng, 8<<10)}, {"INCR", "twin"}, {"EXEC"}}
}

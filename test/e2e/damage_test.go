package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const damagedFilesMetric = "psyncd_store_damaged_files_total"

var fileHarms = map[string]func(path string) error{
	"flipped": func(path string) error {
		f, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return err
		}
		info, err := f.Stat()
		if b := []byte{0}; err == nil {
			if _, err = f.ReadAt(b, info.Size()/2); err == nil {
				_, err = f.WriteAt([]byte{^b[0]}, info.Size()/2)
			}
		}
		return errors.Join(err, f.Close())
	},
	"truncated": func(path string) error {
		info, err := os.Stat(path)
		if err != nil {
			return err
		}
		return os.Truncate(path, info.Size()/2)
	},
	"deleted": os.Remove,
}

// storeFiles picks a file of each kind from a store that damageableChain made.
var storeFiles = map[string]func(t *testing.T, dir string) string{
	"segment":      func(t *testing.T, dir string) string { return storeFile(t, dir, "*.seg", 1) },
	"last segment": func(t *testing.T, dir string) string { return storeFile(t, dir, "*.seg", -1) },
	"index": func(t *testing.T, dir string) string {
		return strings.TrimSuffix(storeFile(t, dir, "*.seg", 1), ".seg") + ".idx"
	},
	"snapshot": func(t *testing.T, dir string) string { return storeFile(t, dir, "*.rdb", 0) },
	"snapshot index": func(t *testing.T, dir string) string {
		return strings.TrimSuffix(storeFile(t, dir, "*.rdb", 0), ".rdb") + ".idx"
	},
	"manifest": func(_ *testing.T, dir string) string { return filepath.Join(dir, "psyncd.meta") },
}

// storeFile returns the nth match by offset; a negative n counts from the end.
func storeFile(t *testing.T, dir, pattern string, n int) string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	relayMust(t, err)
	if n < 0 {
		n += len(paths)
	}
	if n < 0 || n >= len(paths) {
		t.Fatalf("too few files match %s: %q", pattern, paths)
	}
	return paths[n]
}

// damageableChain has a snapshot and three segments, in which every value counts
// for the digest. Before runs when psyncd has only the snapshot.
func damageableChain(t *testing.T, before func(*relayChain)) *relayChain {
	t.Helper()
	c := newRelayChain(t, withoutPings, relayLargeBacklog)
	c.origin.Fill("seed:", relayMiB/4)
	c.serve("--max-disk", "8mb") // segments of 512 KiB
	if before != nil {
		before(c)
	}
	for _, prefix := range []string{"a:", "b:", "c:", "d:", "e:"} {
		c.origin.Fill(prefix, relayMiB/4)
		rig.Reached(t, c.origin.Offset(), c.relay)
	}
	return c
}

func TestDamageWhileStopped(t *testing.T) { t.Parallel(); testDamage(t, true) }

func TestDamageWhileRunning(t *testing.T) { t.Parallel(); testDamage(t, false) }

func testDamage(t *testing.T, stopped bool) {
	for kind, pick := range storeFiles {
		for how, harm := range fileHarms {
			t.Run(kind+" "+how, func(t *testing.T) {
				t.Parallel()
				// One replica will need the whole stream, and a new one the snapshot too.
				var away *rig.Link
				c := damageableChain(t, func(c *relayChain) {
					_, away = c.joinByLink()
					away.Sever()
				})
				if stopped {
					relayWant(t, "the exit code", c.relay.Stop(), 0)
				}
				file := pick(t, c.relay.Dir)
				if kind == "manifest" && !stopped {
					waitForQuietManifest(t, c.relay)
				}
				relayMust(t, harm(file))
				if stopped {
					c.relay.Start()
				}

				away.Heal()
				c.add(c.relay.Addr)
				c.converge()
				wantDamageReport(t, c.relay, file)
				c.origin.Fill("after:", relayMiB/8)
				c.converge()

				if forks := c.origin.Syncs().Full; forks > 2 || (kind == "manifest" && forks > 1) {
					t.Errorf("the origin forked %d times", forks)
				}
				for _, replica := range c.replicas {
					if complaints := append(replica.Grep("Protocol error"), replica.Grep("Wrong RDB checksum")...); len(complaints) > 0 {
						t.Errorf("damaged bytes reached %s: %q", replica, complaints)
					}
				}
				relayWant(t, "the exit code", c.relay.Stop(), 0)
				wantRun(t, 0, "verify", "--dir", c.relay.Dir)
			})
		}
	}
}

// waitForQuietManifest waits until no rewrite is due, which would undo the harm unseen.
func waitForQuietManifest(t *testing.T, relay *rig.Psyncd) {
	t.Helper()
	serial := strings.TrimSuffix(storeFile(t, relay.Dir, "*.seg", -1), ".seg")
	serial = serial[strings.LastIndexByte(serial, '-')+1:]
	rig.Until(t, "the manifest to list the last segment", func() bool {
		text, err := os.ReadFile(filepath.Join(relay.Dir, "psyncd.meta.copy"))
		return err == nil && strings.Contains(string(text), `{"serial":`+serial+`,`)
	})
}

func wantDamageReport(t *testing.T, relay *rig.Psyncd, file string) {
	t.Helper()
	relay.WaitLog(`"level":"error"`, `"file":"`+file+`"`)
	if relay.Metrics().Sum(damagedFilesMetric) < 1 {
		t.Errorf("%s did not rise", damagedFilesMetric)
	}
}

func TestDamageIsFoundByTheScrubAlone(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"segment", "index", "snapshot"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			c := damageableChain(t, nil)
			file := storeFiles[kind](t, c.relay.Dir)
			relayWant(t, "damaged files", c.relay.Metrics().Sum(damagedFilesMetric), 0)
			relayMust(t, fileHarms["flipped"](file))

			wantDamageReport(t, c.relay, file)
			c.wantFull(1, 0) // nobody waits, so the origin is left alone
			c.join()
			c.converge()
			c.wantFull(2, 1)
			wantLoads(t, 1, c.replicas...)
		})
	}
}

func TestDamageBehindAReplicaDoesNotDisturbIt(t *testing.T) {
	t.Parallel()
	c := damageableChain(t, func(c *relayChain) { c.join() })
	c.converge()
	load := rig.StartLoad(t, c.origin, rig.Counters)
	file := storeFiles["segment"](t, c.relay.Dir)
	relayMust(t, os.Remove(file))

	wantDamageReport(t, c.relay, file)
	load.Advance(10)
	load.Stop()
	c.converge()
	relayWant(t, "the origin's syncs", c.origin.Syncs(), rig.Syncs{Full: 1})
	relayWant(t, "psyncd's partial syncs", c.relay.Syncs().Partial, 0)
	wantLoads(t, 1, c.replicas...)
}

func TestDamageToBothManifestsIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	for how, harm := range fileHarms {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			c := damageableChain(t, nil)
			c.relay.Stop()
			for _, name := range []string{"psyncd.meta", "psyncd.meta.copy"} {
				relayMust(t, harm(filepath.Join(c.relay.Dir, name)))
			}
			defer wantUnchanged(t, c.relay.Dir)()

			c.relay.Launch()
			relayWant(t, "the exit code", c.relay.Wait(), 1)
			relayWantText(t, "the refusal", c.relay.Log(), "psyncd.meta.copy", "move the folder away")
			relayWantText(t, "the verdict", wantRun(t, 3, "verify", "--dir", c.relay.Dir).Stdout,
				"psyncd.meta:", "psyncd.meta.copy:", "refuses this store")
		})
	}
}

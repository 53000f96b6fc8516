package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func exportArgs(t *testing.T, dir string, point ...string) []string {
	return append([]string{"export", "--dir", dir, "--out", filepath.Join(t.TempDir(), "appendonly.aof")}, point...)
}

func TestRestoreTellsOfAbandonedWrites(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	heir := startHeir(t, c.origin)
	c.origin.Do("SET", "kept", keptWrite)
	rig.Converged(t, c.origin, heir.Redis)
	heir.leave()
	fork := markPoint(c)
	c.origin.Do("SET", "lost", abandonedWrite)
	lost := markPoint(c)
	c.origin.Kill()
	heir.Promote()
	heir.Fill("new", 4<<10)
	repoint(t, c.relay, heir.Addr)
	rig.Converged(t, heir.Redis, c.relay)
	dir := c.relay.Dir
	file := storeFile(t, dir, "*.abandoned.aof", 0)

	relayWantText(t, "the list", wantRun(t, 0, "export", "--dir", dir, "--list").Stdout, "rewound", file)
	relayWantText(t, "the log's warning", wantRun(t, 0, "log", "--dir", dir, "--key", "lost").Stderr, "not listed", file)
	relayWantText(t, "the refusal", wantRun(t, 5, exportArgs(t, dir, "--time", lost.time)...).Stderr, file, "--offset "+fork.offset)
	relayWantText(t, "the warning", wantRun(t, 0, exportArgs(t, dir, "--offset", lost.offset)...).Stderr, "followed a rewind")
	relayWant(t, "warnings before the fork", wantRun(t, 0, exportArgs(t, dir, "-q", "--time", fork.time)...).Stderr, "")

	restored := restoreTo(t, dir, "--offset", fork.offset)
	pipeInto(t, restored, abandonedFileInLog(t, c.relay))
	relayWant(t, "the digest with the abandoned writes", restored.Digest(), lost.digest)

	relayMust(t, os.Remove(file))
	relayWantText(t, "the list", wantRun(t, 0, "export", "--dir", dir, "--list").Stdout, "deleted")
}

func TestRestoreTellsOfAHistoryThatLostItsEnd(t *testing.T) {
	t.Parallel()
	c := damageableChain(t, nil)
	end, dir := markPoint(c), c.relay.Dir
	c.origin.RestartEmpty()
	rig.Converged(t, c.origin, c.relay)
	previous := []string{"-q", "--history", "1", "--offset", "end"}
	relayWant(t, "warnings of a whole history", wantRun(t, 0, exportArgs(t, dir, previous...)...).Stderr, "")
	relayWantText(t, "the hint", wantRun(t, 0, "log", "--dir", dir, "--key", "a:*").Stderr, "try --history 1")

	rig.Until(t, "the budget to shorten it", func() bool {
		c.origin.Churn(relayMiB / 4)
		rig.Reached(t, c.origin.Offset(), c.relay)
		return strings.Contains(wantRun(t, 0, "export", "--dir", dir, "--list").Stdout, "its last part, up to offset "+end.offset)
	})
	relayWantText(t, "the warning", wantRun(t, 0, exportArgs(t, dir, previous...)...).Stderr, "reached offset "+end.offset)
	relayWantText(t, "the log's warning", wantRun(t, 0, "log", "--dir", dir, "--history", "1", "--key", "e:*").Stderr, "reached offset "+end.offset)
}

func TestRestoreFindsTheStoreAndMindsTheFileName(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	c.origin.Do("SET", "k", "v")
	markPoint(c)
	folder := t.TempDir()
	config := writeFile(t, filepath.Join(folder, "psyncd.yaml"), fmt.Sprintf("dir: %s\nupstream-password-file: unread\n", c.relay.Dir))

	relayWantText(t, "the log", wantRun(t, 0, "log", "--config", config).Stdout, "SET k v")
	relayWantText(t, "the refusal", wantRun(t, 1, "verify", "--config", config, "--dir", folder).Stderr, "no psyncd store")
	relayWantText(t, "the refusal", wantRun(t, 2, "verify", "--config", config+".gone").Stderr, config+".gone")
	export := []string{"export", "--config", config, "--offset", "end", "--out"}
	relayWantText(t, "the refusal", wantRun(t, 2, append(export, filepath.Join(folder, "dump.rdb"))...).Stderr, "only the snapshot")
	relayWantText(t, "the warning", wantRun(t, 0, append(export, filepath.Join(folder, "backup.aof"))...).Stderr, "appendfilename")
}

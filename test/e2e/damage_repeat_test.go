package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestDamageToEverySnapshotDoesNotForkTheOriginInALoop(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	origin.Fill("data", 2*relayMiB)
	// The cap leaves time to harm each snapshot before it is all sent.
	relay := rig.StartPsyncd(t, origin.Addr, "--sync-bandwidth", "64kb")
	rig.Converged(t, origin, relay)
	replica := rig.StartReplica(t, relay.Addr)

	var gone []time.Time
	for range 4 {
		var file string
		rig.Until(t, "a snapshot in service", func() bool {
			files, _ := filepath.Glob(filepath.Join(relay.Dir, "*.rdb"))
			file = strings.Join(files, "")
			return len(files) == 1 && relay.Status().Snapshot != nil
		})
		relayMust(t, os.Truncate(file, 1))
		relay.WaitLog(`"level":"error"`, file)
		gone = append(gone, time.Now())
		rig.Until(t, "it to be set aside", func() bool { _, err := os.Stat(file); return err != nil })
	}
	last := gone[len(gone)-1]
	rig.Until(t, "the next fork", func() bool { return origin.Syncs().Full > int64(len(gone)) })
	// Pauses of 1, 2, 4 and 8 s; half of the last is left for seeing the damage late.
	if took := time.Since(last); took < 4*time.Second {
		t.Errorf("the origin forked again %s after the fourth damaged snapshot", took)
	}
	relay.Flags = nil
	relay.Restart()
	rig.Converged(t, origin, replica)
}

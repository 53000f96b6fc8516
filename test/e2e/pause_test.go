package e2e

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func staysPaused(t *testing.T, relay *rig.Psyncd, offset int64) {
	t.Helper()
	rig.Holds(t, 500*time.Millisecond, "the pause", func() error {
		if info := relay.Info(); info["psyncd_link_state"] != status.LinkPaused || info.Int("master_repl_offset") != offset {
			return fmt.Errorf("it is %s at %s, not paused at %d", info["psyncd_link_state"], info["master_repl_offset"], offset)
		}
		return nil
	})
}

func TestPauseOutlastsRestartsAndReplicaOf(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "repl-backlog-size 256mb")
	relay := rig.StartPsyncd(t, origin.Addr)
	replica := rig.StartReplica(t, relay.Addr)
	replica.WaitLinkUp()
	load := rig.StartLoad(t, origin, rig.Mixed)
	load.Advance(20)

	relay.Do("PSYNCD", "PAUSE")
	end := relay.Info().Int("master_repl_offset")
	if len(relay.Grep("not on the disk yet")) == 0 {
		relayWant(t, "the durable end", relay.Status().Backlog.Fsynced, end)
	}
	relay.Do("PSYNCD", "PAUSE")
	origin.WaitInfo("connected_slaves", "0")
	load.Advance(20)
	staysPaused(t, relay, end)

	relay.Kill()
	relay.Start()
	staysPaused(t, relay, end)
	relay.Restart()
	host, port, _ := strings.Cut(rig.NewLink(t, origin.Addr).Addr, ":")
	relay.Do("REPLICAOF", host, port)
	staysPaused(t, relay, end)
	late := rig.StartReplica(t, relay.Addr)
	rig.Reached(t, end, replica, late)
	rig.SameData(t, replica, late)

	relay.Do("PSYNCD", "RESUME")
	relay.Do("PSYNCD", "RESUME")
	relay.Kill()
	relay.Start()
	load.Stop()
	rig.Converged(t, origin, relay, replica, late)
	if got := origin.Syncs().Full; got != 1 {
		t.Errorf("the origin served %d full syncs, want only the first", got)
	}
}

func TestPauseKeepsOutAnOriginFromAnOldDump(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr, "--requirepass=secret", "--user=watcher:monitor:eyes")
	opts := relay.ClientOptions()
	opts.Password = "secret"
	relay.Client = rig.Client(t, opts)
	relay.WaitLinkUp()
	origin.Save()
	origin.Churn(4096)
	rig.Reached(t, origin.Offset(), relay)

	watcher := relay.ClientOptions()
	watcher.Username, watcher.Password = "watcher", "eyes"
	for _, command := range [][]any{{"PSYNCD", "PAUSE"}, {"PSYNCD", "RESUME"}, {"PSYNCD", "CHECK", "127.0.0.1", origin.Port}} {
		if err := rig.Client(t, watcher).Do(context.Background(), command...).Err(); err == nil || !strings.HasPrefix(err.Error(), "NOPERM") {
			t.Errorf("%v as a monitor: %v", command, err)
		}
	}
	relay.Do("PSYNCD", "PAUSE")
	end := relay.Info().Int("master_repl_offset")
	origin.Kill()
	origin.Start()
	relay.Kill()
	relay.Start()
	staysPaused(t, relay, end)
	if got := origin.Syncs(); got != (rig.Syncs{}) {
		t.Errorf("the origin was asked for %+v", got)
	}
}

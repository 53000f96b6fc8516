package released

import (
	"testing"

	"github.com/psyncd/psyncd/internal/status"
)

// These words are labels of metrics and values of /api/status.
func TestStatesAndKindsKeepTheirSpelling(t *testing.T) {
	for _, word := range []struct{ now, released string }{
		{status.LinkDown, "down"},
		{status.LinkConnecting, "connecting"},
		{status.LinkSyncing, "syncing"},
		{status.LinkUp, "up"},
		{status.LinkHeld, "held"},
		{status.ReplicaWaiting, "waiting"},
		{status.ReplicaSnapshot, "snapshot"},
		{status.ReplicaLoading, "loading"},
		{status.ReplicaOnline, "online"},
		{status.SideUpstream, "upstream"},
		{status.SideDownstream, "downstream"},
		{status.KindFull, "full"},
		{status.KindPartial, "partial"},
		{status.KindRewind, "rewind"},
		{status.KindRefresh, "refresh"},
		{status.KindFailed, "failed"},
		{status.KindBackup, "backup"},
		{status.KindRefused, "refused"},
		{status.KindDropped, "dropped"},
		{status.KindHeld, "held"},
	} {
		if word.now != word.released {
			t.Errorf("%q has become %q", word.released, word.now)
		}
	}
}

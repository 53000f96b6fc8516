//go:build !linux

package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// limitedDisk makes the folder read-only, so that no segment or manifest can be made.
func limitedDisk(t *testing.T) testDisk {
	if os.Geteuid() == 0 {
		t.Fatal("root can write to a read-only folder; run the tests as another user")
	}
	dir := filepath.Join(t.TempDir(), "store")
	return testDisk{dir: dir, spoil: func(*rig.Psyncd) func() {
		mend := func() { relayMust(t, os.Chmod(dir, 0o700)) }
		t.Cleanup(mend)
		relayMust(t, os.Chmod(dir, 0o500))
		return mend
	}}
}

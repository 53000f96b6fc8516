package e2e

import (
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// limitedDisk fails every write to a file, the log too, by a limit on the process.
func limitedDisk(t *testing.T) testDisk {
	return testDisk{dir: filepath.Join(t.TempDir(), "store"), spoil: func(relay *rig.Psyncd) func() {
		var usual unix.Rlimit
		relayMust(t, unix.Prlimit(relay.Pid(), unix.RLIMIT_FSIZE, nil, &usual))
		relayMust(t, unix.Prlimit(relay.Pid(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: usual.Max}, nil))
		return func() { relayMust(t, unix.Prlimit(relay.Pid(), unix.RLIMIT_FSIZE, &usual, nil)) }
	}}
}

func TestDiskOutOfDescriptors(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, relayLargeBacklog).serve("--max-disk", "8mb")
	relayMust(t, unix.Prlimit(c.relay.Pid(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: fewDescriptors, Max: fewDescriptors}, nil))
	outliveACrowd(c, &c.relay.Process, "too many open files")
}

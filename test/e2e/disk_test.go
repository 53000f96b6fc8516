package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const smallVolumeSize = 16 * relayMiB

// testDisk is a folder for a store, and a real means to make writes to it fail.
type testDisk struct {
	dir string
	// spoil makes writes fail, until the function that it returns is called.
	spoil func(relay *rig.Psyncd) (mend func())
	// volume is set if dir lies on a file system of smallVolumeSize.
	volume bool
}

// smallVolume mounts a tmpfs in a namespace of its own, so that the mount ends
// with the test whatever happens. Where that is not permitted it is limitedDisk.
func smallVolume(t *testing.T) testDisk {
	t.Helper()
	point := t.TempDir()
	script := fmt.Sprintf(`mount -t tmpfs -o size=%d tmpfs "$0" && echo ready && exec sleep 600`, smallVolumeSize)
	unshare, err := exec.LookPath("unshare")
	if err == nil {
		flags := "-Urm"
		if os.Geteuid() == 0 {
			flags = "-m"
		}
		holder := rig.Spawn(t, unshare, flags, "sh", "-c", script, point)
		rig.Until(t, "the mount", func() bool { return !holder.Running() || len(holder.Grep("ready")) > 0 })
		if holder.Running() {
			root := fmt.Sprintf("/proc/%d/root%s", holder.Pid(), point)
			return testDisk{filepath.Join(root, "store"), func(*rig.Psyncd) func() { return fillVolume(t, root) }, true}
		}
		err = errors.New(holder.Log())
	}
	t.Logf("no small file system, so writes fail by other means: %v", err)
	return limitedDisk(t)
}

// fillVolume takes all room, also what psyncd frees later.
func fillVolume(t *testing.T, root string) (empty func()) {
	t.Helper()
	f, err := os.Create(filepath.Join(root, "filler"))
	relayMust(t, err)
	page := make([]byte, 4096)
	fill := func() (err error) {
		for err == nil {
			_, err = f.Write(page)
		}
		return err
	}
	if err := fill(); !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	var filler sync.WaitGroup
	filler.Go(func() {
		for ctx.Err() == nil {
			_ = fill()
			time.Sleep(time.Millisecond)
		}
	})
	empty = sync.OnceFunc(func() {
		stop()
		filler.Wait()
		relayMust(t, errors.Join(f.Close(), os.Remove(f.Name())))
	})
	t.Cleanup(empty)
	return empty
}

func eachDisk(t *testing.T, test func(*testing.T, testDisk)) {
	t.Parallel()
	for name, disk := range map[string]func(*testing.T) testDisk{"full": smallVolume, "failing": limitedDisk} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, disk(t))
		})
	}
}

func serveOn(c *relayChain, disk testDisk, flags ...string) {
	c.t.Helper()
	c.relay = rig.StartPsyncdWith(c.t, rig.PsyncdOptions{Upstream: c.uplink.Addr, Dir: disk.dir, Flags: flags})
	c.relay.WaitLinkUp()
}

// writeUntilTheDiskFails returns when psyncd stands still, short of the origin.
func writeUntilTheDiskFails(c *relayChain) {
	c.t.Helper()
	c.origin.Churn(2 * relayMiB) // more than a segment
	c.relay.WaitStatus("the disk to fail", func(s status.Status) bool { return s.Disk.Failure != "" && s.Upstream.State == status.LinkDown })
}

func holdForks(c *relayChain, most int64) {
	c.t.Helper()
	rig.Holds(c.t, 3*time.Second, "sparing the origin", func() error {
		if forks := c.origin.Syncs().Full; forks > most {
			return fmt.Errorf("it forked %d times", forks)
		}
		return nil
	})
}

func waitForDiskRecovery(c *relayChain) {
	c.t.Helper()
	c.converge()
	relayWant(c.t, "psyncd_disk_failing", c.relay.Metrics().Sum("psyncd_disk_failing"), 0)
	wantAcked(c.t, c.origin)
	c.converge()
	relayWant(c.t, "the exit code", c.relay.Stop(), 0)
	wantRun(c.t, 0, "verify", "--dir", c.relay.Dir)
}

func TestDiskFailureIsServedThroughAndOutlived(t *testing.T) {
	eachDisk(t, func(t *testing.T, disk testDisk) {
		c := newRelayChain(t, relayLargeBacklog, withoutPings)
		c.origin.Fill("seed:", relayMiB/2)
		serveOn(c, disk, "--max-disk", "8mb")
		witness := c.join()
		behind, link := c.joinByLink()
		link.Sever()
		c.origin.Fill("more:", relayMiB/4)
		rig.Converged(t, c.origin, c.relay, witness)

		mend := disk.spoil(c.relay)
		writeUntilTheDiskFails(c)
		metrics := c.relay.Metrics()
		relayWant(t, "psyncd_disk_failing", metrics.Sum("psyncd_disk_failing"), 1)
		relayWant(t, "psyncd_disk_errors_total has risen", metrics.Sum("psyncd_disk_errors_total") > 0, true)
		wantNotAcked(t, c.origin)
		acked := c.relay.Status().Upstream.Acked
		if commands := readLog(t, disk.dir); commands[len(commands)-1].End < acked {
			t.Errorf("psyncd acknowledged offset %d, but the files end at %d", acked, commands[len(commands)-1].End)
		}

		link.Heal()
		rig.Converged(t, witness, behind, c.join())
		holdForks(c, 1)

		mend()
		waitForDiskRecovery(c)
		wantForks(t, c.origin, 1)
		wantLoads(t, 1, c.replicas...)
	})
}

// Once the origin's backlog has moved on, every attempt would cost it a fork.
func TestDiskFailureDoesNotForkTheOriginInALoop(t *testing.T) {
	eachDisk(t, func(t *testing.T, disk testDisk) {
		c := newRelayChain(t, relaySmallBacklog, withoutPings)
		c.origin.Fill("seed:", relayMiB)
		serveOn(c, disk, "--max-disk", "8mb")
		c.join()

		mend := disk.spoil(c.relay)
		writeUntilTheDiskFails(c)
		c.origin.Churn(relayMiB)
		holdForks(c, 1)

		mend()
		waitForDiskRecovery(c)
		wantForks(t, c.origin, 2)
	})
}

func TestDiskFullAtStartUp(t *testing.T) {
	t.Parallel()
	disk := smallVolume(t)
	c := newRelayChain(t, relayLargeBacklog, withoutPings)
	serveOn(c, disk, "--max-disk", "8mb")
	c.origin.Fill("seed:", relayMiB/4)
	c.converge()
	digest := c.origin.Digest()
	c.uplink.Sever()
	c.relay.Kill()

	var mend func()
	if disk.volume {
		mend = disk.spoil(nil)
		c.relay.Start()
	} else { // the limit needs a process
		c.relay.Start()
		mend = disk.spoil(c.relay)
	}
	replica := c.join()
	rig.SameData(t, c.origin, replica)
	relayWant(t, "the digest", replica.Digest(), digest)
	c.uplink.Heal()
	writeUntilTheDiskFails(c)

	mend()
	waitForDiskRecovery(c)
	wantForks(t, c.origin, 1)
}

func TestDiskThatShrinksCostsOnlyOldBacklog(t *testing.T) {
	t.Parallel()
	disk := smallVolume(t)
	c := newRelayChain(t, relayLargeBacklog, withoutPings)
	var flags []string
	if !disk.volume {
		flags = []string{"--max-disk", "15mb"}
	}
	serveOn(c, disk, flags...)
	c.join()
	churn := func(mebibytes int) {
		for range 2 * mebibytes {
			c.origin.Churn(relayMiB / 2)
			c.catchUp()
		}
	}
	churn(8)
	snapshot := refreshNow(t, c.relay)
	relayWant(t, "the backlog's start", c.relay.Status().Backlog.Start, 0)

	if disk.volume { // another file takes all that is free
		f, err := os.Create(filepath.Join(filepath.Dir(disk.dir), "neighbour"))
		relayMust(t, err)
		_, err = f.Write(make([]byte, smallVolumeSize))
		relayWant(t, "the volume is full", errors.Is(err, syscall.ENOSPC), true)
		relayMust(t, f.Close())
	} else {
		c.relay.Flags = []string{"--max-disk", "7mb"}
		c.relay.Restart()
	}
	churn(3)
	c.join()
	c.converge()

	s := c.relay.Status()
	if s.Backlog.Start == 0 || s.Snapshot.Offset != snapshot.Offset || s.Disk.Failure != "" {
		t.Errorf("want old backlog freed and the snapshot kept, got %+v, %+v and %+v", s.Backlog, s.Snapshot, s.Disk)
	}
	wantForks(t, c.origin, 2)
	wantLoads(t, 1, c.replicas...)
}

const fewDescriptors = 64

// A limit that psyncd knows from the start makes it turn connections away in time.
func TestDiskFewDescriptorsFromTheStart(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, relayLargeBacklog)
	c.relay = rig.NewPsyncd(t, rig.PsyncdOptions{}) // for its addresses: a shell starts it, under the limit
	process := rig.Spawn(t, "sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$@"`, fewDescriptors), "sh", rig.PsyncdBinary(t), "serve",
		"--upstream", c.uplink.Addr, "--listen", c.relay.Addr, "--http", c.relay.HTTPAddr, "--dir", c.relay.Dir, "--max-disk", "8mb")
	outliveACrowd(c, process, "max_clients")
}

// outliveACrowd opens more connections than psyncd has descriptors, until its log shows the sign.
func outliveACrowd(c *relayChain, process *rig.Process, sign string) {
	t := c.t
	rig.Converged(t, c.origin, c.relay)
	witness := c.join()
	c.origin.Churn(1000)
	c.converge()

	var crowd []net.Conn
	disperse := func() {
		for _, conn := range crowd {
			_ = conn.Close()
		}
	}
	defer disperse()
	for range fewDescriptors + 32 {
		conn, err := net.Dial("tcp", c.relay.Addr)
		relayMust(t, err)
		crowd = append(crowd, conn)
	}
	process.WaitLog("connection rejected", sign)

	// This is due to make new segments and manifests, and the scrub to open files.
	load := rig.StartLoad(t, c.origin, rig.Counters)
	c.origin.Fill("crowded:", 3*relayMiB/2)
	c.add(c.relay.Addr)
	rig.Reached(t, c.origin.Offset(), witness)
	holdForks(c, 1)
	c.uplink.Cut()
	load.Advance(20)

	disperse()
	load.Stop()
	c.converge()
	relayWant(t, "damaged files", c.relay.Metrics().Sum(damagedFilesMetric), 0)
	wantForks(t, c.origin, 1)
	wantLoads(t, 1, c.replicas...)
	relayWant(t, "the exit code", process.Stop(), 0)
	relayWant(t, "data races", len(process.Grep("DATA RACE")), 0)
	wantRun(t, 0, "verify", "--dir", c.relay.Dir)
}

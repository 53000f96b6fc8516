package chaos

import (
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/faultdisk"
)

// breakDisk applies a fault to the disk of a psyncd until its repair.
func (r *run) breakDisk(apply func(*tier)) bool {
	p := r.freeTier()
	if p == nil {
		return false
	}
	r.holdDisk(p)
	apply(p)
	return true
}

// holdDisk also takes the process, which may not answer meanwhile. Now and then the repair is a reboot.
func (r *run) holdDisk(p *tier) {
	p.diskFailed = true
	r.round.badDisks[p] = true
	r.disturb(p.node, 2)
	r.hold(p.node, "the disk of "+p.name, func() {
		if r.sparePsyncd || r.rng.IntN(4) > 0 {
			p.disk.Heal()
			return
		}
		r.step("kill -9 %s first", p.name)
		p.kill()
		p.disk.Heal()
		p.start(r.rng)
		// Its replicas may now be ahead of it.
		r.round.moved = true
	})
}

func (r *run) slowDisk() bool {
	return r.breakDisk(func(p *tier) {
		calls, delay := faultdisk.All, time.Duration(1+r.rng.IntN(30))*time.Millisecond
		what := "call"
		if r.rng.IntN(2) == 0 {
			calls, delay, what = faultdisk.Syncs, 500*time.Millisecond, "fsync"
		}
		r.step("slow the disk of %s to %v for each %s", p.name, delay, what)
		p.disk.Slow(calls, delay)
	})
}

func (r *run) hangDisk() bool {
	return r.breakDisk(func(p *tier) {
		r.step("hang the disk of %s", p.name)
		p.disk.Hang(faultdisk.All)
	})
}

// failReads also has a replica fall behind and come back, so that somebody reads.
func (r *run) failReads() bool {
	return r.breakDisk(func(p *tier) {
		r.step("fail the reads of %s", p.name)
		p.disk.Fail(faultdisk.Reads)
		if i := slices.IndexFunc(r.leaves, func(leaf *server) bool { return leaf.parent == p.node }); i >= 0 {
			r.step("cut the link of %s", r.leaves[i].name)
			r.leaves[i].uplink.Cut()
			r.disturb(r.leaves[i].node, 1)
		}
	})
}

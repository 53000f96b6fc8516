package chaos

import (
	"net"
	"os"
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// mayChangeMaster allows a second change in a round only now and then, since
// it excuses a full sync.
func (r *run) mayChangeMaster() bool {
	return !r.busy[r.master.node] && (r.round.changes == 0 || r.round.changes == 1 && r.rng.IntN(6) == 0)
}

func (r *run) failOver(lagging bool) bool {
	// One that has just restarted may have any history, or none.
	heir := r.freeServer(slices.DeleteFunc(r.candidates(), func(s *server) bool {
		return r.round.restarted[s.node] || r.busy[s.uplink]
	}))
	if heir == nil || !r.mayChangeMaster() {
		return false
	}
	old := r.master
	if lagging {
		r.step("let %s lag", heir.name)
		heir.uplink.Sever()
		r.write(1 + r.rng.Int64N(20))
	}
	before := r.beforeChange()
	fate := pick(r.rng, "killed", "frozen", "left running")
	r.step("fail over from %s, which is %s, to %s", old.name, fate, heir.name)
	demote := func() { old.ReplicaOf(old.uplink.Addr) }
	switch fate {
	case "killed":
		r.kill(old)
		r.hold(old.node, old.name, func() { old.Start(); demote() })
	case "frozen":
		old.Freeze()
		r.hold(old.node, old.name, func() { old.Thaw(); demote() })
	default:
		// Until then psyncd has an origin that lives, and cannot know of another.
		r.hold(old.node, old.name, func() { demote(); r.witness.follow(r.master) })
	}
	heir.Promote()
	heir.uplink.Heal()
	r.master = heir
	r.afterChange(before, "a failover")
	// With the new stream past the old, only the fork point tells a replica that went too far.
	if lagging && r.rng.IntN(3) > 0 {
		r.outgrow(before)
	}
	for _, member := range r.candidates() {
		member.uplink.Retarget(heir.Addr)
		member.uplink.Cut()
	}
	r.repointTop()
	if fate != "left running" {
		r.witness.follow(heir)
	}
	return true
}

// repointTop moves the address that psyncd dials, or gives it another one.
func (r *run) repointTop() {
	r.spareUplink.Retarget(r.master.Addr)
	if r.busy[r.top.node] || r.rng.IntN(2) == 0 {
		r.step("move the upstream address of top")
		r.top.uplink.Retarget(r.master.Addr)
		r.top.uplink.Cut()
		return
	}
	r.step("send REPLICAOF to top")
	r.top.uplink, r.spareUplink = r.spareUplink, r.top.uplink
	host, port, err := net.SplitHostPort(r.top.uplink.Addr)
	must(r.t, err)
	r.top.Do("REPLICAOF", host, port)
}

func (r *run) restartFromDump() bool {
	if !r.mayChangeMaster() {
		return false
	}
	master, age := r.master, pick(r.rng, "final", "recent", "recent", "old")
	if _, err := os.Stat(master.DumpPath()); age == "recent" || age == "old" && err != nil {
		master.Save()
		r.write(1 + r.rng.Int64N(20))
	}
	before := r.beforeChange()
	r.step("restart %s from its %s dump", master.name, age)
	if age == "final" {
		master.Shutdown()
	}
	r.kill(master)
	r.linger()
	master.Start()
	r.afterChange(before, "a restart from a dump")
	return true
}

func (r *run) restartEmpty() bool {
	if !r.mayChangeMaster() {
		return false
	}
	before := r.beforeChange()
	r.step("restart %s empty", r.master.name)
	r.kill(r.master)
	r.master.RestartEmpty()
	r.afterChange(before, "an empty restart")
	return true
}

// write lets the load go on for some batches.
func (r *run) write(batches int64) { r.round.load.Advance(batches) }

func (r *run) outgrow(before change) {
	if gap := before.master.Offset - r.master.Offset(); gap < maxReplay {
		r.master.Churn(int(max(gap, 0)) + 32<<10)
	}
}

// change is how things stood just before a change of master.
type change struct {
	master rig.Position
	// top is an offset that the top psyncd is known to have reached.
	top int64
}

func (r *run) beforeChange() change {
	c := change{master: r.master.Position(), top: r.round.start.Offset}
	if !r.busy[r.top.node] {
		// A short wait spares most rounds the excuse that psyncd was behind.
		_ = rig.Poll(50*time.Millisecond, func() error {
			if c.top = r.top.Status().Backlog.End; c.top < c.master.Offset {
				return os.ErrDeadlineExceeded
			}
			return nil
		})
		c.master = r.master.Position()
	}
	return c
}

// afterChange moves the writes, and notes what the new master says of its history.
func (r *run) afterChange(before change, what string) {
	info := r.master.Info()
	r.round.load.Retarget(r.master.Redis)
	r.step("the old master was at %v and top at %d or more; the new one is %.8s, and %.8s before byte %s",
		before.master, before.top, info["master_replid"], info["master_replid2"], info["second_repl_offset"])
	r.ledger.masterChanged(&r.round.facts, before, info, what)
}

package chaos

import (
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// handOver must lose no confirmed write, and cost the old origin no full sync.
func (r *pairRun) handOver() bool {
	old := r.origin
	heir := r.promote(10, "--demote")
	r.witness.stopMarks()
	if lost := r.witness.forgetLost(heir); lost > 0 {
		r.require("a handover loses no confirmed write", fmt.Errorf("%s lacks %d", heir.name, lost))
	}
	r.crown(heir)
	old.ReplicaOf(old.uplink.Addr)
	return true
}

// loseSite kills the origin while one psyncd is down, so that the two hold different amounts.
func (r *pairRun) loseSite() bool {
	old, behind := r.origin, pick(r.rng, r.halves...)
	r.step("kill -9 %s, and then %s", behind.name, old.name)
	behind.Kill()
	r.load.Advance(3)
	old.Kill()
	for _, h := range r.halves {
		h.uplink.Sever()
	}
	r.startHalf(behind)
	// promote rightly refuses while a psyncd believes that it has the origin's stream.
	for _, h := range r.halves {
		h.WaitLinkDown()
	}
	r.crown(r.promote(7))
	r.step("bring %s back as a replica", old.name)
	r.mayLoad[old] = true
	old.Start()
	old.ReplicaOf(old.uplink.Addr)
	return true
}

// promote runs psyncd promote, mostly after a run that was killed at one of its steps.
func (r *pairRun) promote(steps int, flags ...string) (heir *server) {
	heir = pick(r.rng, r.replicas...)
	args := append([]string{"XDG_STATE_HOME=" + r.t.TempDir(), rig.CommandBinary(r.t), "promote", "--replica", heir.Addr}, flags...)
	if step := r.rng.IntN(steps + 1); step > 0 {
		r.step("promote %s, and kill -9 that at step %d", heir.name, step)
		first := rig.Spawn(r.t, "env", args...)
		rig.Until(r.t, "promote to get there", func() bool {
			return !first.Running() || strings.Contains(first.Log(), fmt.Sprintf("step %d:", step))
		})
		first.Kill()
		r.step("it had printed:\n%s", first.Log())
		if h := pick(r.rng, r.halves[0], r.halves[1], nil, nil); h != nil {
			r.step("kill -9 %s too", h.name)
			h.Kill()
			r.startHalf(h)
		}
	}
	r.step("promote %s", heir.name)
	result := rig.Exec(r.t, "env", args...)
	if r.step("it printed:\n%s", result.Output()); result.Code != 0 {
		r.require("a promotion can be run again after any step", fmt.Errorf("it exited with %d", result.Code))
	}
	return heir
}

// crown notes the new origin, and puts the links that can fail back in place.
func (r *pairRun) crown(heir *server) {
	old := r.origin
	r.crowned = heir
	heir.Promote() // only so that the rig starts it as a master
	r.origin, r.replicas[slices.Index(r.replicas, heir)] = heir, old
	r.load.Retarget(heir.Redis)
	r.witness.follow(heir)
	r.move(old, pick(r.rng, r.halves...))
	for _, h := range r.halves {
		h.uplink.Retarget(heir.Addr)
		h.uplink.Heal()
		host, port, err := net.SplitHostPort(h.uplink.Addr)
		must(r.t, err)
		h.Do("REPLICAOF", host, port)
	}
	r.load.Advance(5)
}

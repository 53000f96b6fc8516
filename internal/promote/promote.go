// Package promote makes a replica behind psyncd the origin, and has psyncd and
// so all other replicas follow it without a full sync.
//
// Each run reads what is left to do from the servers, and each step may run
// twice. The order keeps every state in between safe: psyncd is paused before
// anything could rewind it, and an old origin is a replica before the new one is a master.
package promote

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
)

const pollEvery = 20 * time.Millisecond

// Options describes a promotion.
type Options struct {
	// Replica is HOST:PORT, as psyncd shall dial it.
	Replica string
	// Psyncd overrides the replica's master address. Guess is tried last, for a
	// replica that is a master already and has no psyncd attached.
	Psyncd, Guess string
	// RedisLogin opens the replica and the origin, and PsyncdLogin every psyncd.
	RedisLogin, PsyncdLogin Login
	DryRun, Demote          bool
	// Timeout is how long a wait may go without progress.
	Timeout time.Duration
	// NoteDir keeps a note from the first change to the last.
	NoteDir string
	// Out gets each line in one write, and a step's before the step begins.
	Out io.Writer
}

type promotion struct {
	Options
	replica *server
	// fleet is every psyncd that is repointed. The first is the replica's own.
	fleet []*server
	// missing are the peers that nobody can reach.
	missing []string
	origins origins
	note    note
	opened  map[visit]outcome
	// writesPaused are the servers to release if a step fails.
	writesPaused []*server
}

type step struct {
	text string
	run  func(context.Context) error
}

// Run checks everything, and then takes the steps that are left.
func Run(ctx context.Context, opts Options) error {
	p := &promotion{Options: opts, opened: map[visit]outcome{}}
	defer func() {
		for _, opened := range p.opened {
			opened.server.close()
		}
	}()
	for _, prepare := range []func(context.Context) error{p.findReplica, p.findFleet, p.checkCoordinators, p.findOrigins, p.checkHistory, p.checkRights} {
		if err := prepare(ctx); err != nil {
			return fmt.Errorf("%w; nothing was changed", err)
		}
	}
	if !p.DryRun {
		if err := p.writeNote(); err != nil {
			p.warn("cannot keep a note (%v), so a second run may need --psyncd %s", err, p.fleet[0].addr)
		}
	}
	for i, step := range p.plan() {
		p.say("step %d: %s", i+1, step.text)
		if p.DryRun {
			continue
		}
		if err := step.run(ctx); err != nil {
			p.releaseWrites(context.WithoutCancel(ctx))
			return fmt.Errorf("step %d: %w; run the same command again to go on", i+1, err)
		}
	}
	if p.DryRun {
		p.say("dry run: all checks passed, and nothing was changed")
		return nil
	}
	if len(p.missing) == 0 {
		p.removeNote()
	}
	p.say("done: %s is the origin, followed by %s", p.replica.addr, names(p.fleet))
	return nil
}

func (p *promotion) plan() (steps []step) {
	add := func(run func(context.Context) error, format string, args ...any) {
		steps = append(steps, step{fmt.Sprintf(format, args...), run})
	}
	replica, fleet, promoted := p.replica.addr, names(p.fleet), p.replica.isMaster()
	if origin := p.origins.master; origin != nil && !promoted {
		add(p.approachOrigin, "let %s catch up with the origin %s", replica, origin.addr)
		add(p.drainOrigin, "pause writes on %s, and wait until %s has them all", origin.addr, replica)
		add(p.demoteOrigin, "make %s a replica of psyncd %s", origin.addr, p.fleet[0].addr)
	}
	if !promoted {
		add(p.pause, "pause %s", fleet)
		if len(p.fleet) > 1 {
			add(p.level, "give each psyncd what another holds beyond it")
		}
		add(p.awaitReplica, "wait until %s has all that psyncd holds", replica)
	}
	add(p.repoint, "point %s at %s", fleet, replica)
	if !promoted {
		add(p.promote, "promote %s", replica)
	}
	add(p.resume, "resume %s, and wait for the stream from %s", fleet, replica)
	add(p.finish, "let writes through, and save the new roles")
	return steps
}

// say goes on without a reader, since a promotion must not stop halfway for that.
func (p *promotion) say(format string, args ...any) { _, _ = fmt.Fprintf(p.Out, format+"\n", args...) }

func (p *promotion) warn(format string, args ...any) { p.say("warning: "+format, args...) }

func names(fleet []*server) string {
	addrs := make([]string, len(fleet))
	for i, s := range fleet {
		addrs[i] = s.addr
	}
	return "psyncd " + strings.Join(addrs, ", ")
}

// member returns the psyncd of the fleet that s is, under whatever address, or nil.
func (p *promotion) member(s *server) *server {
	if i := slices.IndexFunc(p.fleet, func(m *server) bool { return m.runID() == s.runID() }); i >= 0 {
		return p.fleet[i]
	}
	return nil
}

// await polls s until done says so. It gives up once s has stood still for the timeout.
func (p *promotion) await(ctx context.Context, s *server, goal string, done func() (bool, error)) error {
	var last string
	for moved, told := time.Now(), time.Now(); ; time.Sleep(pollEvery) {
		if err := refresh(ctx, s); err != nil {
			return err
		}
		if ok, err := done(); ok || err != nil {
			return err
		}
		if now := fmt.Sprint(s.position(), s.info["master_sync_read_bytes"], s.info["loading_loaded_bytes"]); now != last {
			last, moved = now, time.Now()
		}
		state := fmt.Sprintf("%s is at %s, with its link %s", s.addr, s.position(), s.info["master_link_status"])
		if time.Since(moved) > p.Timeout {
			return fmt.Errorf("%s, and has come no closer to %s in %s", state, goal, p.Timeout)
		}
		if time.Since(told) > answerTime {
			told = time.Now()
			p.say("  waiting for %s: %s", goal, state)
		}
	}
}

func (p *promotion) awaitPosition(ctx context.Context, s *server, goal position) error {
	return p.await(ctx, s, goal.String(), func() (bool, error) { return s.holds(goal) && !s.loading(), nil })
}

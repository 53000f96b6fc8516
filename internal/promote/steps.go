package promote

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// roomyBacklog holds the new origin's writes while psyncd is not attached, as after a run that was killed.
const roomyBacklog = 256 << 20

func (p *promotion) pause(ctx context.Context) error {
	own := p.fleet[0]
	checked := own.position()
	for _, origin := range p.origins.demoted {
		if err := p.awaitLastBytes(ctx, origin); err != nil {
			return err
		}
	}
	for _, m := range p.fleet {
		if err := m.run(ctx, "PSYNCD", "PAUSE"); err != nil {
			return err
		}
	}
	if err := refresh(ctx, p.fleet...); err != nil {
		return err
	}
	if !own.holds(checked) {
		return fmt.Errorf("psyncd %s has gone back from %s since it was checked; has the origin returned?", own.addr, checked)
	}
	return nil
}

// level brings every psyncd to the furthest one, so that none of them needs the replica's backlog.
func (p *promotion) level(ctx context.Context) error {
	own, leader := p.fleet[0], p.fleet[0]
	for _, m := range p.fleet {
		if m.holds(leader.position()) && m.position() != leader.position() {
			leader = m
		}
	}
	for _, m := range p.fleet {
		switch {
		case m.position() == leader.position():
		case !leader.holds(m.position()):
			p.warn("psyncd %s is on another branch, at %s, and will give up what only it holds", m.addr, m.position())
		default:
			p.say("  %s takes %d bytes from %s", m.addr, leader.position().offset-m.position().offset, leader.addr)
			if err := p.fetch(ctx, m, leader); err != nil && m == own {
				return err
			} else if err != nil {
				p.warn("psyncd %s stays behind, and may need a full sync: %v", m.addr, err)
				if err := m.run(ctx, "PSYNCD", "PAUSE"); err != nil {
					return err
				}
			}
		}
	}
	return refresh(ctx, p.fleet...)
}

// fetch repoints m before it resumes it, so that an origin that returns meanwhile cannot rewind it.
func (p *promotion) fetch(ctx context.Context, m, leader *server) error {
	if _, err := m.check(ctx, leader.addr); err != nil {
		return fmt.Errorf("psyncd %s cannot sync from %s: %w", m.addr, leader.addr, err)
	}
	if err := m.run(ctx, m.replicaOf(leader.addr)...); err != nil {
		return err
	}
	if err := m.run(ctx, "PSYNCD", "RESUME"); err != nil {
		return err
	}
	if err := p.awaitPosition(ctx, m, leader.position()); err != nil {
		return err
	}
	return m.run(ctx, "PSYNCD", "PAUSE")
}

func (p *promotion) awaitReplica(ctx context.Context) error {
	return p.awaitPosition(ctx, p.replica, p.fleet[0].position())
}

// repoint comes before the promotion, so that from then on any run sees which replica was chosen.
func (p *promotion) repoint(ctx context.Context) error {
	for _, m := range p.fleet {
		if err := m.run(ctx, m.replicaOf(p.Replica)...); err != nil {
			return err
		}
	}
	return nil
}

// promote guards twice against writes that outrun the replica's backlog before
// psyncd is attached. Either guard may be denied, and the other then has to do.
func (p *promotion) promote(ctx context.Context) error {
	raiseErr := p.raiseBacklog(ctx)
	if err := p.holdWrites(ctx, p.replica); err != nil && raiseErr != nil {
		p.warn("can neither raise the backlog nor pause writes, so many writes right now would cost a full sync: %v", raiseErr)
	}
	if err := refresh(ctx, p.fleet[0], p.replica); err != nil {
		return err
	}
	if goal := p.fleet[0].position(); !p.replica.holds(goal) || p.replica.loading() {
		return fmt.Errorf("%s no longer holds %s", p.Replica, goal)
	}
	return p.replica.run(ctx, p.replica.replicaOf("")...)
}

func (p *promotion) raiseBacklog(ctx context.Context) error {
	size, wanted := p.replica.number("repl_backlog_size"), int64(roomyBacklog)
	// A backlog counts towards maxmemory, and must not cause an eviction.
	if limit := p.replica.number("maxmemory"); limit > 0 {
		wanted = min(wanted, (limit-p.replica.number("used_memory"))/2)
	}
	if wanted <= size {
		return nil
	}
	if p.note.Backlog == "" {
		p.note.Backlog = strconv.FormatInt(size, 10)
		_ = p.writeNote() // Run has warned if there can be none
	}
	err := p.replica.run(ctx, "CONFIG", "SET", "repl-backlog-size", strconv.FormatInt(wanted, 10))
	if err == nil {
		p.say("  repl-backlog-size is %d in place of %s until psyncd is attached", wanted, p.note.Backlog)
	} else if refused(err) {
		p.note.Backlog = ""
	}
	return err
}

func (p *promotion) resume(ctx context.Context) error {
	fullSyncs := p.replica.number("sync_full")
	for _, m := range p.fleet {
		if err := m.run(ctx, "PSYNCD", "RESUME"); err != nil {
			return err
		}
	}
	if err := p.awaitFleet(ctx); err != nil {
		return err
	}
	if err := refresh(ctx, p.replica); err != nil {
		return err
	}
	if n := p.replica.number("sync_full") - fullSyncs; n > 0 {
		p.warn("%s has served %d full syncs meanwhile; psyncd's log says why", p.Replica, n)
	}
	return nil
}

// awaitFleet waits until each psyncd follows the new origin, and has what it has now.
func (p *promotion) awaitFleet(ctx context.Context) error {
	if err := refresh(ctx, p.replica); err != nil {
		return err
	}
	goal := p.replica.position()
	for _, m := range p.fleet {
		err := p.await(ctx, m, "a link to "+p.Replica, func() (bool, error) { return m.linkUp() && m.holds(goal), nil })
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *promotion) finish(ctx context.Context) error {
	// A run that was killed may have paused them.
	p.writesPaused = append(slices.Clone(p.origins.demoted), p.replica)
	p.releaseWrites(ctx)
	if p.note.Backlog != "" {
		// A psyncd that has restarted since the last step still needs the larger backlog.
		if err := p.awaitFleet(ctx); err != nil {
			return err
		}
		if err := p.replica.run(ctx, "CONFIG", "SET", "repl-backlog-size", p.note.Backlog); err != nil {
			p.warn("%v", err)
		}
		p.note.Backlog = ""
		_ = p.writeNote() // as in raiseBacklog
	}
	for _, s := range append(slices.Clone(p.origins.demoted), p.replica) {
		if err := s.run(ctx, "CONFIG", "REWRITE"); refused(err) {
			_, why, _ := strings.Cut(err.Error(), ": ")
			p.warn("%s cannot save its new role (%s); change how it is started before it restarts", s.addr, why)
		} else if err != nil {
			return err
		}
	}
	goal := p.replica.position()
	for _, origin := range p.origins.demoted {
		err := p.await(ctx, origin, "a link to psyncd", func() (bool, error) { return origin.linkUp() && origin.holds(goal), nil })
		if err != nil {
			return fmt.Errorf("%s is the origin and takes writes, but the old one does not follow yet: %w", p.Replica, err)
		}
	}
	return nil
}

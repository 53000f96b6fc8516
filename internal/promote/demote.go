package promote

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"
)

const (
	// writePause is short and renewed, so that writes go on soon after this process is killed.
	writePause = 10 * time.Second
	// pingBytes is the size of the PING that a master adds to its stream even while it is paused.
	pingBytes = 14
	// lastBytesTime is how long such PINGs are waited for.
	lastBytesTime = 3 * time.Second
)

var (
	pauseWrites   = []string{"CLIENT", "PAUSE", strconv.FormatInt(writePause.Milliseconds(), 10), "WRITE"}
	unpauseWrites = []string{"CLIENT", "UNPAUSE"}
)

func (p *promotion) holdWrites(ctx context.Context, s *server) error {
	if !slices.Contains(p.writesPaused, s) {
		p.writesPaused = append(p.writesPaused, s)
	}
	return s.run(ctx, pauseWrites...)
}

func (p *promotion) releaseWrites(ctx context.Context) {
	for _, s := range p.writesPaused {
		_ = s.run(ctx, unpauseWrites...) // the pause also ends by itself
	}
	p.writesPaused = nil
}

// approachOrigin does the long part of the waiting while applications can still write.
func (p *promotion) approachOrigin(ctx context.Context) error {
	origin := p.origins.master
	if !p.originIsAhead() {
		return p.pause(ctx) // or psyncd might follow it back in time
	}
	for _, m := range p.fleet {
		if !m.paused() || !origin.holds(m.position()) {
			continue
		}
		// An earlier run may have pointed it at the replica, which cannot feed it.
		if former := p.note.Upstreams[m.addr]; m.master() == p.Replica {
			if former == p.Replica {
				former = origin.addr
			}
			if err := m.run(ctx, m.replicaOf(former)...); err != nil {
				return err
			}
		}
		if err := m.run(ctx, "PSYNCD", "RESUME"); err != nil {
			return err
		}
	}
	return p.awaitPosition(ctx, p.replica, origin.position())
}

// drainOrigin returns with writes paused, and every confirmed one on the replica.
func (p *promotion) drainOrigin(ctx context.Context) error {
	origin, began := p.origins.master, time.Now()
	var renewed time.Time
	return p.await(ctx, p.replica, "the origin's last write", func() (bool, error) {
		if time.Since(began) > p.Timeout {
			return false, fmt.Errorf("%s has not reached the origin's %s in %s, so writes go on there", p.Replica, origin.position(), p.Timeout)
		}
		last, now := renewed, time.Now()
		if err := p.holdWrites(ctx, origin); err != nil {
			return false, err
		}
		// Only a pause that may have lapsed moves the goal. PINGs would keep it out of a slow replica's reach.
		if renewed = now; time.Since(last) > writePause/2 {
			if err := refresh(ctx, origin); err != nil {
				return false, err
			}
		}
		if !p.originIsAhead() && !p.originAddsNothing() {
			return false, fmt.Errorf("the origin %s has taken writes outside psyncd's history", origin.addr)
		}
		return !p.originIsAhead() || p.replica.holds(origin.position()), nil
	})
}

// demoteOrigin comes before the promotion: a pause of writes ends by itself, but a replica stays one.
func (p *promotion) demoteOrigin(ctx context.Context) error {
	origin := p.origins.master
	if err := origin.run(ctx, origin.replicaOf(p.fleet[0].addr)...); err != nil {
		return err
	}
	p.origins.demoted = append(p.origins.demoted, origin)
	_ = origin.run(ctx, "CONFIG", "REWRITE") // the last step tries again, and reports
	return nil
}

// awaitLastBytes lets psyncd take what a demoted origin sent last. Its offset stands still now.
func (p *promotion) awaitLastBytes(ctx context.Context, origin *server) error {
	if err := refresh(ctx, origin, p.replica); err != nil {
		return err
	}
	own, began := p.fleet[0], time.Now()
	return p.await(ctx, own, "the old origin's "+origin.position().String(), func() (bool, error) {
		gap := origin.position().offset - own.position().offset
		beyondReplica := origin.position().offset - p.replica.position().offset
		switch {
		case gap <= 0 || !origin.holds(own.position()):
			return true, nil
		case time.Since(began) < lastBytesTime:
			return false, nil
		case !own.linkUp() && p.replica.holds(origin.position()):
			// A crash has cost psyncd its last bytes, and the new origin will send them again.
			return true, nil
		case gap == pingBytes, !own.linkUp() && beyondReplica == pingBytes && origin.holds(p.replica.position()):
			p.warn("psyncd has missed the last PING of %s, which will cost that server a full sync from psyncd", origin.addr)
			return true, nil
		case own.linkUp():
			return false, nil
		default:
			return false, fmt.Errorf("the demoted origin %s holds %d bytes that psyncd cannot get from a replica; send it REPLICAOF NO ONE", origin.addr, gap)
		}
	})
}

package promote

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/psyncd/psyncd/replstream"
)

// This file finds out what has become of the origin. It changes nothing.

// mostHops ends a walk through replicas that follow each other in a circle.
const mostHops = 16

// origins is what lies above the fleet.
type origins struct {
	// master is the origin, if it answers here.
	master *server
	// elsewhere says who sees an origin that does not answer here.
	elsewhere string
	// demoted are the former origins that already follow psyncd.
	demoted []*server
	// repointed says that some psyncd already has the replica for its upstream.
	repointed bool
}

func (p *promotion) findOrigins(ctx context.Context) error {
	// Only psyncd itself can try an address that does not answer here.
	unanswered := make([][]string, len(p.fleet))
	for i, m := range p.fleet {
		if p.note.Upstreams[m.addr] == "" {
			p.note.Upstreams[m.addr] = m.master()
		}
		for _, addr := range slices.Compact([]string{m.master(), p.note.Upstreams[m.addr]}) {
			answered, err := p.climb(ctx, m, addr)
			if err != nil {
				return err
			}
			if !answered {
				unanswered[i] = append(unanswered[i], addr)
			}
		}
	}
	sightings, errs := make([]string, len(p.fleet)), make([]error, len(p.fleet))
	var asking sync.WaitGroup
	for i, m := range p.fleet {
		asking.Go(func() { sightings[i], errs[i] = askAboutOrigin(ctx, m, unanswered[i]) })
	}
	asking.Wait()
	if err := errors.Join(errors.Join(errs...), ctx.Err()); err != nil {
		return err
	}
	if sighting := slices.Max(sightings); sighting != "" {
		p.origins.elsewhere = sighting
	}
	return p.judgeOrigin()
}

// climb follows the masters upward from an upstream of m, and reports whether that upstream answered.
func (p *promotion) climb(ctx context.Context, m *server, upstream string) (answered bool, _ error) {
	below, addr := m, upstream
	for range mostHops {
		s, err := p.openAny(ctx, below.locate(addr))
		switch {
		case refused(err) && below != m:
			p.origins.elsewhere = fmt.Sprintf("%s answers: %v", addr, err)
		case err != nil && below != m && below.live():
			p.origins.elsewhere = fmt.Sprintf("%s has its stream", below.addr)
		case err != nil:
			return below != m, nil
		case s.runID() == p.replica.runID() && below == m:
			p.origins.repointed = true
		case s.runID() == p.replica.runID() || p.member(s) != nil:
			if below != m && !below.isPsyncd() && !slices.Contains(p.origins.demoted, below) {
				p.origins.demoted = append(p.origins.demoted, below)
			}
		default:
			if err := checkUnwatched(ctx, s); err != nil {
				return true, err
			}
			if !s.isMaster() {
				below, addr = s, s.master()
				continue
			}
			if other := p.origins.master; other != nil && other.runID() != s.runID() {
				return true, fmt.Errorf("the psyncd follow two different masters that are alive, %s and %s", other.addr, s.addr)
			}
			p.origins.master = s
		}
		break
	}
	return true, nil
}

// askAboutOrigin returns why m takes the origin for alive, or "".
func askAboutOrigin(ctx context.Context, m *server, addrs []string) (string, error) {
	for _, addr := range addrs {
		switch seen, err := m.check(ctx, addr); {
		case refused(err):
			return fmt.Sprintf("%s answers psyncd %s: %v", addr, m.addr, err), nil
		case errors.Is(err, errUnreachable):
			// A link can outlive the way for new connections.
			if err := refresh(ctx, m); err != nil {
				return "", err
			}
			if addr == m.master() && m.live() {
				return fmt.Sprintf("psyncd %s has the stream of %s", m.addr, addr), nil
			}
		case err != nil:
			return "", err
		case seen.standing != replstream.PathDown:
			return fmt.Sprintf("psyncd %s reaches %s", m.addr, addr), nil
		}
	}
	return "", nil
}

func (p *promotion) judgeOrigin() error {
	alive := "the origin is alive (" + p.origins.elsewhere + ")"
	if p.origins.master != nil {
		alive = "the origin " + p.origins.master.addr + " is alive"
	}
	switch {
	case p.origins.master == nil && p.origins.elsewhere == "" && len(p.origins.demoted) > 0:
		p.say("origin: %s, already demoted", p.origins.demoted[0].addr)
	case p.origins.master == nil && p.origins.elsewhere == "":
		p.say("origin: no other is alive")
	case p.replica.isMaster() && p.origins.repointed:
		// It is too late to refuse, and the sooner psyncd follows the new origin the better.
		p.warn("%s again, and what is written to it will be lost; shut it down, or make it a replica of psyncd", alive)
	case p.replica.isMaster():
		return fmt.Errorf("%s, and %s is a master too; shut down the one whose writes you can do without", alive, p.Replica)
	case !p.Demote:
		return fmt.Errorf("%s, and two masters would take writes; give --demote to hand over from it, or shut it down", alive)
	case p.origins.master == nil:
		return fmt.Errorf("%s, but cannot be used from here; run --demote where it is reachable, with a login that it takes", alive)
	default:
		p.say("origin: %s, alive at %s", p.origins.master.addr, p.origins.master.position())
	}
	return nil
}

// originIsAhead reports whether psyncd can follow the origin without going back.
func (p *promotion) originIsAhead() bool { return p.origins.master.holds(p.fleet[0].position()) }

// originAddsNothing is for an origin that has come back, from an old dump or empty, and has taken no write since.
func (p *promotion) originAddsNothing() bool {
	origin, own := p.origins.master, p.fleet[0]
	return !origin.hasKeys() || own.holds(origin.position()) ||
		(own.holds(origin.branchPoint()) && origin.position().offset == origin.branchPoint().offset)
}

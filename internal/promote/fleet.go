package promote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"
)

// This file finds the replica and every psyncd. It changes nothing.

type visit struct {
	addr  string
	login Login
}

type outcome struct {
	server *server
	err    error
}

// open remembers failures too, so that a lost site costs one timeout for each address.
func (p *promotion) open(ctx context.Context, addr string, login Login) (*server, error) {
	known, ok := p.opened[visit{addr, login}]
	if !ok {
		known.server, known.err = open(ctx, addr, login)
		p.opened[visit{addr, login}] = known
	}
	return known.server, known.err
}

// openAny is for an address that may be a Redis or a psyncd.
func (p *promotion) openAny(ctx context.Context, addr string) (*server, error) {
	s, err := p.open(ctx, addr, p.RedisLogin)
	if err == nil && !s.isPsyncd() {
		return s, nil
	}
	if err == nil || refused(err) || p.PsyncdLogin.TLS != p.RedisLogin.TLS {
		if other, err := p.open(ctx, addr, p.PsyncdLogin); err == nil && other.isPsyncd() {
			return other, nil
		}
	}
	return s, err
}

// explain adds the flags that may help.
func explain(err error, passwordFlag string) error {
	switch text := err.Error(); {
	case strings.HasPrefix(text, "NOAUTH") || strings.HasPrefix(text, "WRONGPASS"):
		return fmt.Errorf("%w (see %s)", err, passwordFlag)
	case errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || strings.Contains(text, "tls:"):
		return fmt.Errorf("%w (if it expects TLS, see the --tls flags)", err)
	}
	return err
}

func (p *promotion) findReplica(ctx context.Context) (err error) {
	switch p.replica, err = p.open(ctx, p.Replica, p.RedisLogin); {
	case err != nil:
		return fmt.Errorf("the replica %s: %w", p.Replica, explain(err, "--password-file"))
	case p.replica.isPsyncd():
		return fmt.Errorf("%s is a psyncd, which holds no dataset; name one of its replicas", p.Replica)
	case p.replica.info["cluster_enabled"] == "1":
		return fmt.Errorf("%s is a Cluster node; use CLUSTER FAILOVER", p.Replica)
	case p.replica.position().id == "":
		return fmt.Errorf("%s is no Redis server of 4.0 or later, which alone keep their history when promoted", p.Replica)
	case p.replica.isMaster():
		p.say("replica: %s, already a master, at %s", p.Replica, p.replica.position())
	default:
		p.say("replica: %s, at %s", p.Replica, p.replica.position())
	}
	if p.replica.info["slave_read_only"] == "0" {
		p.warn("%s is writable, and what was written to it will reach no other replica", p.Replica)
	}
	p.readNote()
	return nil
}

// ownPsyncd finds the one that feeds the replica, or did.
func (p *promotion) ownPsyncd(ctx context.Context) (*server, error) {
	addr := p.Psyncd
	switch {
	case addr != "":
	case !p.replica.isMaster():
		addr = p.replica.locate(p.replica.master())
	case len(p.note.Psyncds) > 0:
		addr = p.note.Psyncds[0]
	default:
		for _, addr := range append(p.replica.replicas(), p.Guess) {
			if addr == "" {
				continue
			}
			if s, err := p.open(ctx, p.replica.locate(addr), p.PsyncdLogin); err == nil && s.isPsyncd() {
				return s, nil
			}
		}
		return nil, fmt.Errorf("%s is a master, and no psyncd was found that follows it; name it with --psyncd", p.Replica)
	}
	s, err := p.open(ctx, addr, p.PsyncdLogin)
	switch {
	case err != nil:
		return nil, fmt.Errorf("psyncd %s: %w; if it has another address from here, give that with --psyncd", addr, explain(err, "--psyncd-password-file"))
	case !s.isPsyncd():
		return nil, fmt.Errorf("%s is no psyncd; name a replica directly behind psyncd, or give psyncd's address with --psyncd", addr)
	}
	return s, nil
}

// findFleet takes in the peers, and the tiers above that are still there. Those below follow by themselves.
func (p *promotion) findFleet(ctx context.Context) error {
	own, err := p.ownPsyncd(ctx)
	if err != nil {
		return err
	}
	if !p.replica.isMaster() && !own.paused() {
		// No promotion is under way, and one that was given up may be long past.
		p.note.Psyncds = nil
		clear(p.note.Upstreams)
	}
	p.fleet = []*server{own}
	for i := 0; i < len(p.fleet); i++ {
		m := p.fleet[i]
		if err := checkCoordinator(m); err != nil {
			return err
		}
		p.say("psyncd: %s, %s at %s", m.addr, m.info["psyncd_link_state"], m.position())
		peers := m.peers()
		if i == 0 {
			peers = append(peers, p.note.Psyncds...)
		}
		for _, addr := range peers {
			if err := p.addPeer(ctx, m, addr); err != nil {
				return err
			}
		}
		p.addParent(ctx, m)
	}
	for _, m := range p.fleet {
		if !slices.Contains(p.note.Psyncds, m.addr) {
			p.note.Psyncds = append(p.note.Psyncds, m.addr)
		}
	}
	return ctx.Err()
}

func (p *promotion) addPeer(ctx context.Context, of *server, named string) error {
	addr := of.locate(named)
	if slices.Contains(p.missing, addr) {
		return nil
	}
	peer, err := p.open(ctx, addr, p.PsyncdLogin)
	switch {
	case refused(err):
		return fmt.Errorf("the peer %s: %w", addr, explain(err, "--psyncd-password-file"))
	case err != nil:
		if _, seen := of.check(ctx, named); !errors.Is(seen, errUnreachable) {
			return fmt.Errorf("the peer %s is alive for psyncd %s, but not from here: %w", addr, of.addr, err)
		}
		p.missing = append(p.missing, addr)
		p.warn("the peer %s is unreachable and is left out, with whatever only it holds; when it is back, run this command again", addr)
	case !peer.isPsyncd():
		return fmt.Errorf("the peer %s of psyncd %s is no psyncd", addr, of.addr)
	case p.member(peer) == nil:
		p.fleet = append(p.fleet, peer)
	}
	return nil
}

// addParent leaves out a tier that cannot be repointed, since it may be another site's to run.
func (p *promotion) addParent(ctx context.Context, of *server) {
	parent, err := p.openAny(ctx, of.locate(of.master()))
	if err != nil || !parent.isPsyncd() || p.member(parent) != nil {
		return
	}
	// Under Sentinel or Cluster it is taken in, so that the promotion is refused.
	if checkCoordinator(parent) == nil {
		if err := p.checkPsyncd(ctx, parent); err != nil {
			p.warn("psyncd %s, a tier above, is left as it is: %v", parent.addr, err)
			return
		}
	}
	p.fleet = append(p.fleet, parent)
}

package promote

import (
	"context"
	"fmt"
	"slices"
)

// This file refuses a promotion that would fail halfway or lose data. It changes nothing.

const sentinelAdvice = "which would undo this promotion; use SENTINEL FAILOVER, or first SENTINEL REMOVE on every Sentinel"

func checkCoordinator(s *server) error {
	switch by := s.info["psyncd_upstream_located_by"]; {
	case by == "sentinel":
		return fmt.Errorf("psyncd %s follows whom Sentinel names; use SENTINEL FAILOVER, or restart psyncd with a plain --upstream", s.addr)
	case by == "cluster":
		return fmt.Errorf("psyncd %s follows whom the Cluster names; use CLUSTER FAILOVER, or restart psyncd with a plain --upstream", s.addr)
	case s.info["cluster_enabled"] == "1":
		return fmt.Errorf("%s is a Cluster node; use CLUSTER FAILOVER", s.addr)
	case s.number("psyncd_sentinels") > 0:
		return fmt.Errorf("psyncd %s is watched by Sentinel, %s", s.addr, sentinelAdvice)
	}
	return nil
}

// checkUnwatched goes by the channel to which Sentinel subscribes on every server that it knows.
func checkUnwatched(ctx context.Context, s *server) error {
	if reply, err := s.do(ctx, "PUBSUB", "NUMSUB", "__sentinel__:hello"); err == nil && len(reply) == 2 && reply[1] != "0" {
		return fmt.Errorf("%s is watched by Sentinel, %s", s.addr, sentinelAdvice)
	}
	return checkCoordinator(s)
}

func (p *promotion) checkCoordinators(ctx context.Context) error {
	return checkUnwatched(ctx, p.replica)
}

func (p *promotion) checkHistory(ctx context.Context) error {
	// Data flows from the first to the second, so the second is read last.
	own := p.fleet[0]
	if err := refresh(ctx, own, p.replica); err != nil {
		return err
	}
	if !p.replica.isMaster() {
		if !sameBranch(own.info, p.replica.info) {
			return fmt.Errorf("%s is at %s, which is not on the history of psyncd %s, at %s; let it sync first, or name another replica",
				p.replica.addr, p.replica.position(), own.addr, own.position())
		}
		return nil
	}
	// A latecomer may hold more, but by then the choice has been made.
	mustHold := p.fleet
	if p.origins.repointed {
		mustHold = p.fleet[:1]
	}
	for _, m := range mustHold {
		if !p.replica.holds(m.position()) {
			return fmt.Errorf("%s is a master already, but lacks what psyncd %s holds up to %s; promote another replica, "+
				"or give those writes up by sending psyncd REPLICAOF and PSYNCD RESUME", p.replica.addr, m.addr, m.position())
		}
	}
	return nil
}

func (p *promotion) checkRights(ctx context.Context) error {
	if !p.replica.isMaster() {
		if err := p.replica.may(ctx, p.replica.replicaOf("")...); err != nil {
			return err
		}
	}
	for _, m := range p.fleet {
		if err := p.checkPsyncd(ctx, m); err != nil {
			return err
		}
	}
	if p.origins.master != nil && !p.replica.isMaster() {
		return p.checkDemotion(ctx)
	}
	return nil
}

// checkPsyncd makes sure that m takes orders, and could sync from the replica.
func (p *promotion) checkPsyncd(ctx context.Context, m *server) error {
	if m.info["psyncd_upstream_located_by"] == "" {
		return fmt.Errorf("psyncd %s, version %s, cannot pause; upgrade it", m.addr, m.info["psyncd_version"])
	}
	if err := m.may(ctx, m.replicaOf(p.Replica)...); err != nil {
		return fmt.Errorf("%w (--psyncd-user needs the role admin)", err)
	}
	switch seen, err := m.check(ctx, p.Replica); {
	case err != nil:
		return fmt.Errorf("psyncd %s could not sync from %s with its upstream's credentials: %w", m.addr, p.Replica, err)
	case seen.runID != p.replica.runID() && (seen.standing != "unknown" || (isLoopback(p.Replica) && !isLoopback(m.addr))):
		return fmt.Errorf("for psyncd %s, %s is another server than from here; give --replica as psyncd shall dial it", m.addr, p.Replica)
	}
	return nil
}

func (p *promotion) checkDemotion(ctx context.Context) error {
	origin, own := p.origins.master, p.fleet[0]
	if err := refresh(ctx, append(slices.Clone(p.fleet), p.replica, origin)...); err != nil {
		return err
	}
	switch {
	case len(p.missing) > 0:
		return fmt.Errorf("the origin is alive, so there is time to bring the peer %s back first", p.missing[0])
	case !origin.atLeast(6, 2):
		return fmt.Errorf("the origin %s is older than Redis 6.2 and cannot pause writes; "+
			"stop the applications, let psyncd catch up, shut the origin down, and leave out --demote", origin.addr)
	case origin.loading():
		return fmt.Errorf("the origin %s is loading its data; wait for that, or shut it down", origin.addr)
	case !p.originIsAhead() && !p.originAddsNothing():
		return fmt.Errorf("the origin %s has left psyncd's history and has gone on to %s, so one side's writes must be lost; "+
			"to keep psyncd's, shut the origin down and run this again", origin.addr, origin.position())
	case isLoopback(own.addr) && !isLoopback(origin.addr):
		return fmt.Errorf("the origin %s cannot reach psyncd as %s; give an address that it can with --psyncd", origin.addr, own.addr)
	}
	for _, command := range [][]string{pauseWrites, unpauseWrites, origin.replicaOf(own.addr)} {
		if err := origin.may(ctx, command...); err != nil {
			return err
		}
	}
	return p.checkOriginsLogin(ctx)
}

// checkOriginsLogin tries psyncd as the origin will. A server that has always been a master often lacks masterauth.
func (p *promotion) checkOriginsLogin(ctx context.Context) error {
	origin, own := p.origins.master, p.fleet[0]
	if tls, known := origin.setting(ctx, "tls-replication"); known && (tls == "yes") != (own.login.TLS != nil) {
		return fmt.Errorf("the origin %s has tls-replication %s, which does not suit psyncd %s", origin.addr, tls, own.addr)
	}
	password, known := origin.setting(ctx, "masterauth")
	if !known {
		p.warn("cannot read masterauth on %s, so it is unchecked whether it can log in to psyncd", origin.addr)
		return nil
	}
	user, _ := origin.setting(ctx, "masteruser")
	c, err := dial(ctx, own.addr, Login{user, password, own.login.TLS})
	if err == nil {
		_, err = c.call(ctx, answerTime, "REPLCONF", "capa", "psync2")
		_ = c.Close()
	}
	if err != nil {
		return fmt.Errorf("the origin %s could not sync from psyncd %s: %w; set its masteruser and masterauth as on the replicas", origin.addr, own.addr, err)
	}
	return nil
}

package session

import (
	"errors"
	"net"
	"strconv"
	"strings"

	"github.com/psyncd/psyncd/proxy/internal/fleet"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// This file answers what "psyncd promote" asks before it changes anything.

// check tries a server as the link would, short of a sync. It works during a
// pause too, when the link's state says nothing about the upstream.
func (c *Session) check(args []string) {
	host := strings.TrimSuffix(strings.TrimPrefix(args[0], "["), "]")
	if port, err := strconv.ParseUint(args[1], 10, 16); err != nil || port == 0 || !fleet.IsHost(host) {
		c.Fail("ERR want a host and a port")
		return
	}
	u, err := c.s.Dialer.Upstream(c.ctx, net.JoinHostPort(host, args[1]), remote.DialTimeout, new(wire.Traffic))
	if err == nil {
		defer u.Close()
		// A psyncd has checked the right to sync in the handshake.
		if !u.IsPsyncd() {
			_, err = u.ProbeSync()
		}
	}
	switch {
	case errors.Is(err, replstream.ErrRefused) || errors.Is(err, replstream.ErrNotReady):
		c.Fail("ERR %v", err)
	case err != nil:
		c.Fail("UNREACHABLE %v", err)
	default:
		c.out = replstream.AppendRequest(c.out, standing(u), u.Info.RunID)
	}
}

// standing is "master", "unknown", or how a replica's way to the origin is.
func standing(u *remote.Conn) string {
	switch {
	case u.NoInfo != nil:
		return "unknown"
	case !u.Info.Replica:
		return "master"
	case u.Info.Path != "":
		return u.Info.Path
	case u.Info.LinkUp:
		return replstream.PathLive
	}
	return replstream.PathDown
}

// coordinators shows who else may choose the master.
func (t *infoText) coordinators() {
	by := "address"
	if scheme, _, isURL := strings.Cut(t.Upstream.Configured, "://"); isURL {
		if _, locator, found := strings.Cut(scheme, "+"); found {
			by = locator
		}
	}
	t.field("psyncd_upstream_located_by", by)
	t.s.hellos.mu.Lock()
	defer t.s.hellos.mu.Unlock()
	t.field("psyncd_sentinels", len(t.s.hellos.subscribers))
}

package session

import (
	"context"
	"crypto/sha1"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/proxy/internal/fleet"
)

// This file answers on the Sentinel listener as a Sentinel answers applications.

// Fleet knows which replicas are offered.
type Fleet interface {
	View() *fleet.View
	Drain(ctx context.Context, addr string) error
	Undrain(ctx context.Context, addr string) error
	Exchange(report string, conn net.Conn, trusted bool) (string, error)
}

// ServeSentinel answers a connection to the Sentinel listener to its end.
func (s *Server) ServeSentinel(ctx context.Context, conn net.Conn) {
	// Applications with a wrong password must not slow down the logins of replicas.
	c := s.Open(ctx, conn, &s.sentinelThrottle)
	c.events = new(subscriptions)
	defer c.events.close()
	if !c.BeginsWithProxyHeader() {
		c.Serve()
	}
}

func (c *Session) isSentinel() bool { return c.events != nil }

// lookupSentinel is lookup for the Sentinel listener.
func lookupSentinel(name string) (cmd command, known bool) {
	switch name {
	case "auth", "hello", "quit", "ping":
		return lookup(name)
	case "client":
		return command{run: (*Session).sentinelClient, least: 1, most: -1}, true
	case "echo":
		return command{run: func(c *Session, args []string) { c.out = redcon.AppendBulkString(c.out, args[0]) }, least: 1, most: 1}, true
	case "command":
		return command{run: func(c *Session, _ []string) { c.out = redcon.AppendArray(c.out, 0) }, most: -1}, true
	case "sentinel":
		return command{run: (*Session).sentinel, least: 1, most: -1, needs: auth.Monitor}, true
	case "info":
		return command{run: (*Session).sentinelInfo, most: -1, needs: auth.Monitor}, true
	case "role":
		return command{run: (*Session).sentinelRole, needs: auth.Monitor}, true
	case "subscribe", "psubscribe":
		return command{run: func(c *Session, args []string) { c.subscribeTo(name, args) }, least: 1, most: -1, needs: auth.Monitor}, true
	case "unsubscribe", "punsubscribe":
		return command{run: func(c *Session, args []string) { c.unsubscribeFrom(name, args) }, most: -1}, true
	}
	return command{}, false
}

func (c *Session) sentinelClient(args []string) {
	switch sub := strings.ToLower(args[0]); sub {
	case "setname", "setinfo":
		c.OK()
	case "id":
		c.out = redcon.AppendUint(c.out, c.id)
	default:
		c.Fail("ERR unknown subcommand '%.40s'", sub)
	}
}

func (c *Session) sentinel(args []string) {
	sub, view := strings.ToLower(args[0]), c.s.Fleet.View()
	switch sub {
	case "masters":
		if view.Origin == "" {
			c.out = redcon.AppendArray(c.out, 0)
			return
		}
		c.out = redcon.AppendArray(c.out, 1)
		c.describeMaster(view)
	case "myid":
		c.out = redcon.AppendBulkString(c.out, c.s.Reporter.Position().RunID)
	case "get-master-addr-by-name", "get-primary-addr-by-name", "master", "primary", "replicas", "slaves", "sentinels":
		if len(args) != 2 {
			c.Fail("ERR wrong number of arguments for 'sentinel|%s' command", sub)
			return
		}
		c.aboutMaster(sub, args[1], view)
	default:
		c.Fail("ERR unknown subcommand '%.40s': psyncd takes no part in elections and changes nothing; "+
			"it answers GET-MASTER-ADDR-BY-NAME, MASTER, MASTERS, REPLICAS, SENTINELS and MYID", sub)
	}
}

func (c *Session) aboutMaster(sub, name string, view *fleet.View) {
	switch asksAddr := strings.HasPrefix(sub, "get-"); {
	case asksAddr && (name != view.Name || view.Origin == ""):
		c.appendNull("*-1\r\n")
	case asksAddr:
		host, port := fleet.AddrFor(c.conn, view.Origin)
		c.out = redcon.AppendBulkString(redcon.AppendBulkString(redcon.AppendArray(c.out, 2), host), port)
	case name != view.Name:
		c.Fail("ERR No such master with that name")
	case sub == "sentinels":
		c.out = redcon.AppendArray(c.out, len(view.Sentinels))
		for _, peer := range view.Sentinels {
			c.describe(peer.RunID, peer.Addr, peer.RunID, "sentinel", "last-hello-message", "0", "voted-leader", "?", "voted-leader-epoch", "0")
		}
	case sub == "replicas" || sub == "slaves":
		c.describeReplicas(view)
	case view.Origin == "":
		c.Fail("ERR No such master with that name: psyncd has not reached the origin yet")
	default:
		c.describeMaster(view)
	}
}

func (c *Session) appendNull(resp2 string) {
	if c.resp3 {
		resp2 = "_\r\n"
	}
	c.out = append(c.out, resp2...)
}

// describeMaster never says that it is down: psyncd's own link shows nothing about an application's.
func (c *Session) describeMaster(view *fleet.View) {
	c.describe(view.Name, view.Origin, idOf(view.Origin), "master", "info-refresh", "0", "role-reported", "master", "role-reported-time", "0",
		"config-epoch", "0", "num-slaves", strconv.Itoa(len(view.Replicas)), "num-other-sentinels", strconv.Itoa(len(view.Sentinels)),
		"quorum", "1", "failover-timeout", "0", "parallel-syncs", "1")
}

func (c *Session) describeReplicas(view *fleet.View) {
	masterHost, masterPort := c.masterFor(view)
	c.out = redcon.AppendArray(c.out, len(view.Replicas))
	for _, r := range view.Replicas {
		c.describe(net.JoinHostPort(fleet.AddrFor(c.conn, r.Addr)), r.Addr, idOf(r.Addr), "slave",
			"info-refresh", "0", "role-reported", "slave", "role-reported-time", "0",
			"master-link-down-time", "0", "master-link-status", "ok", "master-host", masterHost, "master-port", masterPort,
			"slave-priority", "100", "slave-repl-offset", strconv.FormatInt(int64(r.Offset), 10), "replica-announced", "1")
	}
}

// masterFor spells an unknown origin as Sentinel does.
func (c *Session) masterFor(view *fleet.View) (host, port string) {
	if view.Origin == "" {
		return "?", "0"
	}
	return fleet.AddrFor(c.conn, view.Origin)
}

// idOf stands in for a server's run id, which some clients use as a key.
func idOf(addr string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(addr))) }

// describe replies with the fields that every server has, in Sentinel's order, and then more. Some clients go by position.
func (c *Session) describe(name, addr, runID, flags string, more ...string) {
	host, port := fleet.AddrFor(c.conn, addr)
	fields := append([]string{
		"name", name, "ip", host, "port", port, "runid", runID, "flags", flags, "link-pending-commands", "0", "link-refcount", "1",
		"last-ping-sent", "0", "last-ok-ping-reply", "0", "last-ping-reply", "0", "down-after-milliseconds", "5000",
	}, more...)
	if c.resp3 {
		c.out = fmt.Appendf(c.out, "%%%d\r\n", len(fields)/2)
	} else {
		c.out = redcon.AppendArray(c.out, len(fields))
	}
	for _, field := range fields {
		c.out = redcon.AppendBulkString(c.out, field)
	}
}

func (c *Session) sentinelRole([]string) {
	c.out = redcon.AppendBulkString(redcon.AppendArray(c.out, 2), "sentinel")
	c.out = redcon.AppendBulkString(redcon.AppendArray(c.out, 1), c.s.Fleet.View().Name)
}

func (c *Session) sentinelInfo(args []string) {
	t, view := &infoText{Status: c.s.Reporter.Position()}, c.s.Fleet.View()
	if wantsSection(args, "server") {
		_, port := splitAddr(c.conn.LocalAddr().String())
		t.WriteString("# Server\r\n")
		t.field("redis_version", redisVersion)
		t.field("psyncd_version", t.Version)
		t.field("redis_mode", "sentinel")
		t.field("run_id", t.RunID)
		t.field("tcp_port", port)
		t.field("uptime_in_seconds", t.secondsSince(t.Started))
		t.WriteString("\r\n")
	}
	if wantsSection(args, "sentinel") {
		t.WriteString("# Sentinel\r\n")
		t.field("sentinel_masters", view.Origin != "")
		t.field("sentinel_tilt", 0)
		if host, port := c.masterFor(view); view.Origin != "" {
			t.field("master0", fmt.Sprintf("name=%s,status=ok,address=%s:%s,slaves=%d,sentinels=%d", view.Name, host, port, len(view.Replicas), len(view.Sentinels)+1))
		}
	}
	c.out = redcon.AppendBulkString(c.out, t.String())
}

func wantsSection(args []string, section string) bool {
	for _, arg := range args {
		if arg = strings.ToLower(arg); arg == section || arg == "all" || arg == "default" || arg == "everything" {
			return true
		}
	}
	return len(args) == 0
}

// exchangeReports answers another psyncd's REPLCONF about its replicas.
func (c *Session) exchangeReports(report string) {
	reply, err := c.s.Fleet.Exchange(report, c.conn, c.s.Downlink.Trusts(c.user, c.isUpstreams || c.may()&auth.Admin != 0))
	if err != nil {
		c.Fail("ERR %v", err)
		return
	}
	c.out = redcon.AppendBulkString(c.out, reply)
}

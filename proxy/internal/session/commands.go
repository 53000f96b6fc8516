package session

import (
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/downlink"
	"github.com/psyncd/psyncd/proxy/internal/fleet"
	"github.com/psyncd/psyncd/replstream"
)

// command describes one that the replication port answers.
type command struct {
	run func(*Session, []string)
	// least and most bound the arguments after the name; most is -1 for any number.
	least, most int
	// needs is what the user must hold. Without it, any user will do, unless open
	// lets in even those who have not logged in.
	needs auth.Rights
	open  bool
	// alone keeps it out of transactions; control runs at once inside them.
	alone, control bool
}

func lookup(name string) (cmd command, known bool) {
	switch name {
	case "auth":
		return command{run: (*Session).auth, least: 1, most: -1, open: true, alone: true}, true
	case "hello":
		return command{run: (*Session).hello, most: -1, open: true, alone: true}, true
	case "quit":
		return command{run: (*Session).quit, most: -1, open: true, control: true}, true
	case "ping":
		return command{run: (*Session).ping, most: 1}, true
	case "client":
		return command{run: (*Session).client, least: 1, most: -1}, true
	case "multi":
		return command{run: (*Session).begin, control: true}, true
	case "exec":
		return command{run: (*Session).exec, control: true}, true
	case "discard":
		return command{run: (*Session).discard, control: true}, true
	case "replconf":
		return command{run: (*Session).replconf, most: -1, needs: auth.Sync, alone: true}, true
	case "psync":
		return command{run: (*Session).psync, least: 2, most: -1, needs: auth.Sync, alone: true}, true
	case "sync":
		return command{run: (*Session).sync, needs: auth.Sync, alone: true}, true
	case "info":
		return command{run: (*Session).info, most: -1, needs: auth.Monitor}, true
	case "role":
		return command{run: (*Session).role, needs: auth.Monitor}, true
	case "subscribe":
		return command{run: (*Session).subscribe, least: 1, most: 1, needs: auth.Monitor, alone: true}, true
	case "publish":
		return command{run: (*Session).publish, least: 2, most: 2, needs: auth.Admin}, true
	case "config":
		return command{run: (*Session).config, least: 1, most: -1, needs: auth.Admin}, true
	case "replicaof", "slaveof":
		return command{run: (*Session).replicaOf, least: 2, most: 2, needs: auth.Admin}, true
	case "failover":
		return command{run: (*Session).failover, most: -1, needs: auth.Admin}, true
	case "psyncd":
		return command{run: (*Session).psyncd, least: 1, most: -1}, true
	}
	return command{}, false
}

func (c *Session) dispatch(request []string) {
	name, args := strings.ToLower(request[0]), request[1:]
	cmd, known := lookup(name)
	if c.isSentinel() {
		cmd, known = lookupSentinel(name)
	}
	switch may := c.may(); {
	case may == 0 && !cmd.open:
		c.Fail("NOAUTH Authentication required.")
	case !known && c.isSentinel():
		c.Fail("ERR unknown command '%.40s': this is psyncd's Sentinel port, which only names the master and the current replicas", name)
	case !known:
		c.wrongPort(name)
	case may&cmd.needs != cmd.needs:
		c.Fail("NOPERM User %s has no permissions to run the '%s' command", c.user, name)
	case len(args) < cmd.least || (cmd.most >= 0 && len(args) > cmd.most):
		c.Fail("ERR wrong number of arguments for '%s' command", name)
	case c.multi == nil || cmd.control:
		cmd.run(c, args)
		return
	case c.queue(cmd, args):
		return
	}
	if c.multi != nil {
		c.multi.spoiled = true
	}
}

func (c *Session) wrongPort(name string) {
	c.Fail("ERR unknown command '%.40s': this is psyncd's replication port, for replicas, Sentinel, PING, INFO and ROLE; "+
		"it holds no dataset, so send other commands to the origin or to --client-listen", name)
}

func (c *Session) quit([]string) {
	c.OK()
	c.over = true
}

func (c *Session) ping(args []string) {
	switch {
	case (c.unsubscribe != nil || c.events.count() > 0) && !c.resp3:
		c.out = replstream.AppendRequest(c.out, "pong", strings.Join(args, ""))
	case len(args) == 1:
		c.out = redcon.AppendBulkString(c.out, args[0])
	default:
		c.out = redcon.AppendString(c.out, "PONG")
	}
}

func (c *Session) replconf(args []string) {
	if len(args) > 0 && (strings.EqualFold(args[0], "ack") || strings.EqualFold(args[0], "getack")) {
		return // Redis does not answer these either
	}
	if len(args) == 2 && args[0] == fleet.Option {
		c.exchangeReports(args[1])
		return
	}
	// A psyncd that only asks how current we are keeps its connection for that.
	if !c.replicating && (len(args) != 2 || args[0] != replstream.InfoOption) {
		c.replicating, c.handshakeBy = true, time.Now().Add(c.s.handshakeTime())
	}
	switch err := c.offer.Apply(args); {
	case err != nil:
		c.Fail("ERR %v", err)
	case c.offer.WantsInfo:
		c.offer.WantsInfo = false
		c.out = redcon.AppendBulkString(c.out, c.s.historyInfo())
	default:
		chain := c.s.Link.Chain()
		if c.toldChain == nil && c.offer.Psyncd {
			c.toldChain = chain
		}
		c.out = append(c.out, c.offer.Accepted(chain)...)
	}
}

func (c *Session) sync([]string) { c.replicate(false, replstream.Position{}) }

func (c *Session) psync(args []string) {
	from, err := replstream.ParsePSYNC(args)
	if err != nil {
		c.s.Journal.Decide(status.Decision{
			Side: status.SideDownstream, Peer: c.conn.RemoteAddr().String(), Kind: status.KindRefused, Reason: "failover", Detail: err.Error(),
		})
		c.Fail("ERR %v", err)
		return
	}
	c.replicate(true, from)
}

// replicate hands the rest of the connection to the downlink.
func (c *Session) replicate(psync bool, from replstream.Position) {
	c.leaveChannel()
	if c.over = true; c.Flush() != nil {
		return
	}
	_ = c.conn.SetDeadline(time.Time{})
	c.feed = c.s.Downlink.Admit(c.ctx, downlink.Request{
		ID: c.id, Conn: c.conn, R: c.r, Offer: c.offer, PSYNC: psync, From: from, ToldChain: c.toldChain,
		User: c.user, Privileged: c.isUpstreams || c.may()&auth.Admin != 0, Tool: c.may()&auth.Tool != 0,
	})
}

func (c *Session) replicaOf(args []string) {
	if strings.EqualFold(args[0], "no") && strings.EqualFold(args[1], "one") {
		c.s.Journal.Log.Warn().Str("remote", c.conn.RemoteAddr().String()).Msg("REPLICAOF NO ONE refused")
		c.Fail("ERR REPLICAOF NO ONE refused: psyncd holds no dataset and cannot take writes, so it is never promoted")
		return
	}
	host := strings.TrimSuffix(strings.TrimPrefix(args[0], "["), "]")
	port, err := strconv.ParseUint(args[1], 10, 16)
	switch {
	case err != nil || port == 0:
		c.Fail("ERR Invalid master port")
		return
	case !fleet.IsHost(host):
		c.Fail("ERR Invalid master host")
		return
	}
	switch moved, err := c.s.Target.ReplicaOf(net.JoinHostPort(host, strconv.FormatUint(port, 10))); {
	case err != nil:
		c.Fail("ERR following the new master, but that may not survive a restart: %v", err)
	case moved:
		c.OK()
	default:
		c.out = redcon.AppendString(c.out, "OK Already connected to specified master")
	}
}

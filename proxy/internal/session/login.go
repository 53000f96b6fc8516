package session

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/internal/auth"
)

// redisVersion is the release whose replication and INFO we answer like. Tools parse it.
const redisVersion = "7.0.0"

var errWrongPassword = errors.New("WRONGPASS invalid username-password pair or user is disabled.") //nolint:staticcheck // Redis's reply

func (c *Session) auth(args []string) {
	if err := c.Login(args); err != nil {
		c.Fail("%v", err)
		return
	}
	c.OK()
}

// Login takes AUTH's arguments. The error is the reply.
func (c *Session) Login(args []string) error {
	users, remote := c.s.cfg.Users(), c.conn.RemoteAddr()
	switch {
	case len(args) == 0 || len(args) > 2:
		return errors.New("ERR syntax error")
	case len(args) == 1 && !users.Required():
		return errors.New("ERR AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	case len(args) == 1:
		args = []string{"default", args[0]}
	}
	if err := c.throttle.Wait(c.ctx, remote); err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	rights, ok := users.Check(args[0], args[1])
	if !ok {
		c.throttle.Failed(remote)
		// The name stays out of the log: people type passwords there.
		if n := c.s.Journal.AuthFailures.Add(1); n <= 10 || n&(n-1) == 0 {
			c.s.Journal.Log.Warn().Str("remote", remote.String()).Int64("so_far", n).Msg("wrong user or password")
		}
		return errWrongPassword
	}
	if users.Required() {
		c.user, c.rights, c.isUpstreams = cmp.Or(args[0], auth.DefaultUser), rights, c.s.cfg.IsUpstreams(args[0], args[1])
	}
	return nil
}

func (c *Session) hello(args []string) {
	resp3 := c.resp3
	if len(args) > 0 {
		version, err := strconv.Atoi(args[0])
		switch {
		case err != nil:
			c.Fail("ERR Protocol version is not an integer or out of range")
			return
		case version != 2 && version != 3:
			c.Fail("NOPROTO unsupported protocol version")
			return
		}
		resp3, args = version == 3, args[1:]
	}
	var credentials []string
	for len(args) > 0 {
		switch option := strings.ToLower(args[0]); {
		case option == "auth" && len(args) >= 3:
			credentials, args = args[1:3], args[3:]
		case option == "setname" && len(args) >= 2:
			args = args[2:]
		default:
			c.Fail("ERR Syntax error in HELLO option '%.40s'", args[0])
			return
		}
	}
	if credentials != nil {
		if err := c.Login(credentials); err != nil {
			c.Fail("%v", err)
			return
		}
	}
	if c.may() == 0 {
		c.Fail("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> " +
			"option can be used to authenticate the client and select the RESP protocol version at the same time")
		return
	}
	c.resp3 = resp3
	c.greet()
}

func (c *Session) greet() {
	fields := 7
	if c.isSentinel() {
		fields-- // a Sentinel names no role
	}
	header, proto := fmt.Sprintf("*%d\r\n", 2*fields), int64(2)
	if c.resp3 {
		header, proto = fmt.Sprintf("%%%d\r\n", fields), 3
	}
	c.out = append(c.out, header...)
	text := func(words ...string) {
		for _, word := range words {
			c.out = redcon.AppendBulkString(c.out, word)
		}
	}
	text("server", "redis", "version", redisVersion, "proto")
	c.out = redcon.AppendInt(c.out, proto)
	text("id")
	c.out = redcon.AppendUint(c.out, c.id)
	if c.isSentinel() {
		text("mode", "sentinel", "modules")
	} else {
		text("mode", "standalone", "role", "replica", "modules")
	}
	c.out = redcon.AppendArray(c.out, 0)
}

package proxy

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/tidwall/redcon"
)

// redisVersion is the release whose replication and INFO we answer like. Tools parse it.
const redisVersion = "7.0.0"

var errWrongPassword = errors.New("WRONGPASS invalid username-password pair or user is disabled.") //nolint:staticcheck // Redis's reply

func (c *session) auth(args []string) {
	if err := c.login(args); err != nil {
		c.fail("%v", err)
		return
	}
	c.ok()
}

// login takes AUTH's arguments. The error is the reply.
func (c *session) login(args []string) error {
	users, remote := c.s.access.Load().Users, c.conn.RemoteAddr()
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
		if n := c.s.journal.AuthFailures.Add(1); n <= 10 || n&(n-1) == 0 {
			c.s.log.Warn().Str("remote", remote.String()).Int64("so_far", n).Msg("wrong user or password")
		}
		return errWrongPassword
	}
	if users.Required() {
		c.user, c.rights = args[0], rights
	}
	return nil
}

func (c *session) hello(args []string) {
	resp3 := c.resp3
	if len(args) > 0 {
		version, err := strconv.Atoi(args[0])
		switch {
		case err != nil:
			c.fail("ERR Protocol version is not an integer or out of range")
			return
		case version != 2 && version != 3:
			c.fail("NOPROTO unsupported protocol version")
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
			c.fail("ERR Syntax error in HELLO option '%.40s'", args[0])
			return
		}
	}
	if credentials != nil {
		if err := c.login(credentials); err != nil {
			c.fail("%v", err)
			return
		}
	}
	if c.may() == 0 {
		c.fail("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> " +
			"option can be used to authenticate the client and select the RESP protocol version at the same time")
		return
	}
	c.resp3 = resp3
	c.greet()
}

func (c *session) greet() {
	header, proto := "*14\r\n", int64(2)
	if c.resp3 {
		header, proto = "%7\r\n", 3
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
	text("mode", "standalone", "role", "replica", "modules")
	c.out = redcon.AppendArray(c.out, 0)
}

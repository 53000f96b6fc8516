package session

import (
	"bufio"
	"time"
)

// These methods let another listener read a Session's first requests and answer
// them itself, before it calls Serve or does something else with the connection.

// Reader has what the peer has sent.
func (c *Session) Reader() *bufio.Reader { return c.r }

// HandshakeBy is when the peer must have logged in.
func (c *Session) HandshakeBy() time.Time { return c.handshakeBy }

// NeedsLogin reports whether there are users.
func (c *Session) NeedsLogin() bool { return c.s.cfg.Users().Required() }

// Reply queues a reply that is already encoded. Flush must follow.
func (c *Session) Reply(encoded []byte) { c.out = append(c.out, encoded...) }

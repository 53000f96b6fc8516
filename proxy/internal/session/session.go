package session

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const (
	sessionBuffer = 4 << 10
	// replicaBuffer is smaller, since thousands keep theirs for nothing but ACKs.
	replicaBuffer = 512
	// flushAt bounds the replies that wait for a pipeline to end.
	flushAt = 32 << 10
)

// Session is a connection that sends commands, until PSYNC makes it a replica.
type Session struct {
	s    *Server
	ctx  context.Context
	id   uint64
	conn net.Conn
	r    *bufio.Reader

	writeMu sync.Mutex // a subscriber is also written to by its forwarder
	out     []byte
	resp3   bool

	throttle *auth.Throttle
	user     string
	rights   auth.Rights
	// isUpstreams says that it logged in with the upstream's credentials.
	isUpstreams bool
	offer       replstream.Offer
	// toldChain is the chain that a psyncd was given in its handshake.
	toldChain []string
	// handshakeBy is when it must have logged in, or have sent PSYNC after REPLCONF.
	handshakeBy time.Time
	replicating bool
	// feed is set by PSYNC or SYNC, and must then be called.
	feed func()

	multi       *transaction
	unsubscribe func()
	// events is set on the Sentinel listener, and only there.
	events *subscriptions
	over   bool
}

// Serve answers commands, and then feeds a replica, until the connection ends.
func (c *Session) Serve() {
	if c.converse(); c.feed != nil {
		c.feed()
	}
}

// converse answers commands until the connection ends, or feed is set.
func (c *Session) converse() {
	defer c.leaveChannel()
	for !c.over {
		request, err := c.read()
		switch {
		case err != nil:
			c.refuse(err)
			return
		case c.Misdirected(request):
			return
		case len(request) > 0:
			if c.dispatch(request); c.feed != nil {
				return
			}
			if c.may() != 0 && !c.replicating {
				c.handshakeBy = time.Time{}
			}
		}
		if (c.over || c.r.Buffered() == 0 || len(c.out) > flushAt) && c.Flush() != nil {
			return
		}
	}
	wire.Linger(c.conn)
}

// may returns the session's rights. With no users, everyone has all.
func (c *Session) may() auth.Rights {
	if !c.s.cfg.Users().Required() {
		return auth.All
	}
	return c.rights
}

// read waits for a request for as long as the session may idle, and then for a
// bounded time for the rest of it.
func (c *Session) read() ([]string, error) {
	if !c.handshakeBy.IsZero() && time.Now().After(c.handshakeBy) {
		return nil, os.ErrDeadlineExceeded // which a request in the buffer would never meet
	}
	_ = c.conn.SetReadDeadline(c.handshakeBy)
	if _, err := c.r.Peek(1); err != nil {
		return nil, err
	}
	if c.handshakeBy.IsZero() {
		_ = c.conn.SetReadDeadline(time.Now().Add(c.s.handshakeTime()))
	}
	if c.may() == 0 {
		return replstream.ReadRequest(c.r, strangerLimits)
	}
	return replstream.ReadRequest(c.r, RequestLimits)
}

// refuse tells the peer why its request could not be read.
func (c *Session) refuse(err error) {
	reason := rejectedProtocol
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		reason, err = rejectedTimeout, fmt.Errorf("handshake or request not finished within %s", c.s.handshakeTime())
	case !errors.Is(err, replstream.ErrProtocol):
		_ = c.Flush() // it may have closed only its sending half
		return
	}
	c.s.Journal.Reject(c.conn.RemoteAddr().String(), reason, err)
	c.Fail("ERR %v", err)
	if c.Flush() == nil {
		wire.Linger(c.conn)
	}
}

// looksLikeHTTP spots a browser that a page has pointed at us, before its body can pass for commands.
func looksLikeHTTP(request []string) bool {
	methods := []string{"GET", "HEAD", "PUT", "DELETE", "PATCH", "OPTIONS", "CONNECT", "PRI"}
	return IsCommand(request, "post") || IsCommand(request, "host:") ||
		(len(request) == 3 && slices.Contains(methods, request[0]) && strings.HasPrefix(request[2], "HTTP/"))
}

// Misdirected reports, and logs, a request in another protocol. The caller then hangs up.
func (c *Session) Misdirected(request []string) bool {
	switch remote := c.conn.RemoteAddr().String(); {
	case looksLikeHTTP(request):
		c.s.Journal.Reject(remote, rejectedHTTP, errors.New("an HTTP request came to a Redis port; metrics and status are on --http"))
	case IsCommand(request, "proxy") && proxyHeader.MatchString(strings.Join(request, " ")):
		c.s.Journal.Reject(remote, rejectedProtocol, ErrProxyHeader)
	default:
		return false
	}
	return true
}

// proxyHeader matches version 1 of the PROXY protocol. Version 2 begins with proxySignature.
var proxyHeader = regexp.MustCompile(`^PROXY (TCP4|TCP6|UNKNOWN)\b`)

const proxySignature = "\r\n\r\n\x00\r\nQUIT\n"

// ErrProxyHeader is what the log says of such a header.
var ErrProxyHeader = errors.New("a PROXY protocol header came, which psyncd does not speak; turn it off in the load balancer (send-proxy)")

// IsProxyHeader reports whether a connection's first bytes are a PROXY header of either version.
func IsProxyHeader(first []byte) bool {
	return proxyHeader.Match(first) || bytes.HasPrefix(first, []byte(proxySignature))
}

// BeginsWithProxyHeader waits for the first bytes, and reports and logs a binary
// PROXY header, whose lines would pass for commands. The caller then hangs up.
func (c *Session) BeginsWithProxyHeader() bool {
	_ = c.conn.SetReadDeadline(c.handshakeBy)
	if _, err := c.r.Peek(1); err != nil {
		return false // the next read meets it again
	}
	first, _ := c.r.Peek(c.r.Buffered())
	if !bytes.HasPrefix(first, []byte(proxySignature)) {
		return false
	}
	c.s.Journal.Reject(c.conn.RemoteAddr().String(), rejectedProtocol, ErrProxyHeader)
	return true
}

// IsCommand reports whether a request is the named command.
func IsCommand(request []string, name string) bool {
	return len(request) > 0 && strings.EqualFold(request[0], name)
}

// Flush sends the queued replies.
func (c *Session) Flush() error {
	if len(c.out) == 0 {
		return nil
	}
	err := c.write(c.out)
	if c.out = c.out[:0]; cap(c.out) > sessionBuffer {
		c.out = nil
	}
	return err
}

func (c *Session) write(p []byte) error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.s.cfg.Timeout))
	_, err := c.conn.Write(p)
	return err
}

// OK queues +OK.
func (c *Session) OK() { c.out = redcon.AppendOK(c.out) }

// Fail replies with an error, whose first word is its code.
func (c *Session) Fail(format string, args ...any) {
	c.out = redcon.AppendError(c.out, fmt.Sprintf(format, args...))
}

package gateway

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/session"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// client is a connection to the client listener that may yet prove a replica.
// A replica opens with PING and AUTH, as applications do, and then sends REPLCONF.
type client struct {
	*session.Session
	g       *Gateway
	conn    net.Conn
	addr    string
	origin  net.Conn
	replies *bufio.Reader
	// down says why this connection has no origin. That is for good: its state there is lost.
	down string

	pinged, authed bool
	// credentials are what the origin accepted; ours checks them if a replica emerges.
	credentials []string
	// refusal is the origin's reply to credentials that only we know.
	refusal []byte
}

// ServeClient serves a connection to the client listener to its end.
func (g *Gateway) ServeClient(ctx context.Context, conn net.Conn) {
	addr, term := g.Target.ForTunnel()
	c := &client{Session: g.Sessions.Open(ctx, conn, &g.throttle), g: g, conn: conn, addr: addr}
	// Applications reconnect to the new master; replicas stay.
	tunnelCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	unwatch := context.AfterFunc(term, func() {
		wire.Abort(conn)
		cancel()
	})
	defer unwatch()

	if !c.open(tunnelCtx) {
		return
	}
	unwatch()
	cancel()
	if c.credentials != nil && c.NeedsLogin() {
		_ = c.Login(c.credentials) // on failure its next command gets -NOAUTH
	}
	c.Serve()
}

// open handles the opening commands. It reports a replica, and serves anyone else to the end.
func (c *client) open(ctx context.Context) (replica bool) {
	if c.BeginsWithProxyHeader() {
		return false
	}
	for {
		_ = c.conn.SetReadDeadline(c.HandshakeBy())
		words, size, err := peekRequest(c.Reader())
		switch {
		case c.isOurTunnel():
			c.Fail("ERR %v", uplink.ErrLoop)
			_ = c.Flush()
			wire.Linger(c.conn)
			return false
		case errors.Is(err, os.ErrDeadlineExceeded):
			// A pool's idle connection is the origin's to time out.
		case err != nil:
			return false
		case c.Misdirected(words):
			return false
		case session.IsCommand(words, "replconf"), session.IsCommand(words, "psync"), session.IsCommand(words, "sync"):
			return true
		case session.IsCommand(words, "psyncd") && len(words) > 1 && strings.EqualFold(words[1], "staleness"):
			return true // a replica's probe asks the address that the replica follows
		case session.IsCommand(words, "ping") && len(words) == 1 && !c.pinged, session.IsCommand(words, "auth") && !c.authed:
			_, _ = c.Reader().Discard(size) // just peeked
			if !c.relayOpening(ctx, words) {
				return false
			}
			continue
		}
		c.tunnel(ctx)
		return false
	}
}

// peekRequest returns the next request and its size, without consuming it. It
// returns no words for one that is malformed, or too large to be an opening.
func peekRequest(r *bufio.Reader) (words []string, size int, err error) {
	for n := 1; n <= r.Size(); n = r.Buffered() + 1 {
		if _, err := r.Peek(n); err != nil {
			return nil, 0, err
		}
		seen, _ := r.Peek(r.Buffered())
		rest := bytes.NewReader(seen)
		copied := bufio.NewReaderSize(rest, len(seen))
		words, err := replstream.ReadRequest(copied, replstream.Limits{Args: session.RequestLimits.Args, Bytes: r.Size()})
		if err == nil || errors.Is(err, replstream.ErrProtocol) {
			return words, len(seen) - rest.Len() - copied.Buffered(), nil
		}
	}
	return nil, 0, nil
}

// relayOpening passes PING or AUTH to the origin, and answers for it where a
// replica would otherwise give up.
func (c *client) relayOpening(ctx context.Context, request []string) bool {
	reply := c.ask(ctx, request)
	ping := session.IsCommand(request, "ping")
	c.pinged, c.authed = c.pinged || ping, c.authed || !ping
	switch {
	case ping && reply == nil:
		// Of all errors, replicas of every version carry on only after this one.
		c.Fail("NOAUTH %s", c.down)
	case ping:
		c.Reply(reply)
	case reply != nil && reply[0] == '+':
		c.credentials = request[1:]
		c.Reply(reply)
	case c.NeedsLogin() && c.Login(request[1:]) == nil:
		c.refusal = reply
		c.OK()
	case reply == nil:
		c.Fail("MASTERDOWN %s", c.down)
	default:
		c.Reply(reply)
	}
	return c.Flush() == nil
}

// ask returns the origin's one-line reply, or sets down.
func (c *client) ask(ctx context.Context, request []string) []byte {
	if !c.dial(ctx) {
		return nil
	}
	_ = c.origin.SetDeadline(time.Now().Add(originPatience))
	_, err := c.origin.Write(replstream.AppendRequest(nil, request...))
	var reply []byte
	if err == nil {
		reply, err = c.replies.ReadSlice('\n')
	}
	if err != nil {
		c.down = originDown
		return nil
	}
	return bytes.Clone(reply)
}

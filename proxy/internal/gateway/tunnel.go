package gateway

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/session"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// originPatience is how long the origin may take to connect, or to answer an
	// opening command, before it counts as down.
	originPatience = 3 * time.Second
	// errorsFor is how long a client without an origin is answered before it is closed.
	errorsFor = 2 * time.Second
	// lockedFor is how long one look shows that the origin asks for a password.
	lockedFor = 10 * time.Second

	replyBuffer        = 4 << 10
	rejectedOpenOrigin = "open_origin"

	originDown = "psyncd cannot reach the origin; it is down or failing over, so only replicas are served"
	originOpen = "psyncd passes no application to an origin that asks for no password; set one there, or --allow-unauthenticated"
)

// dial opens the client's own connection to the master, which closes when ctx ends.
func (c *client) dial(ctx context.Context) bool {
	if c.origin != nil || c.down != "" {
		return c.down == ""
	}
	origin, err := wire.Dial(ctx, c.addr, c.g.cfg.TunnelTLS(), originPatience)
	if err != nil {
		c.g.Journal.Log.Debug().Err(err).Str("remote", c.conn.RemoteAddr().String()).Msg("no tunnel to the origin")
		c.down = originDown
		return false
	}
	c.origin, c.replies = origin, bufio.NewReaderSize(origin, replyBuffer)
	g, route := c.g, origin.LocalAddr().String()+origin.RemoteAddr().String()
	g.dialed.Store(route, nil)
	context.AfterFunc(ctx, func() {
		g.dialed.Delete(route)
		wire.Abort(origin)
	})
	if at := g.lockedAt.Load(); !g.cfg.GuardTunnels || (at != nil && time.Since(*at) < lockedFor) {
		return true
	}
	switch reply := c.ask(ctx, []string{"PING"}); {
	case reply == nil:
	case reply[0] == '-':
		g.lockedAt.Store(new(time.Now()))
	default:
		c.down = originOpen
		c.g.Journal.Reject(c.conn.RemoteAddr().String(), rejectedOpenOrigin, errors.New(originOpen))
	}
	return c.down == ""
}

// isOurTunnel reports whether the master's address has led back to us.
func (c *client) isOurTunnel() bool {
	_, ours := c.g.dialed.Load(c.conn.RemoteAddr().String() + c.conn.LocalAddr().String())
	return ours
}

// tunnel copies bytes both ways. Between plain TCP connections the kernel splices them.
func (c *client) tunnel(ctx context.Context) {
	if c.refusal != nil {
		// It was told +OK as a possible replica, and must not go on as the origin's default user.
		c.Reply(c.refusal)
		_ = c.Flush()
		wire.Linger(c.conn)
		return
	}
	if !c.dial(ctx) {
		c.apologize(c.down)
		return
	}
	c.g.tunnels.Add(1)
	defer c.g.tunnels.Add(-1)
	_, _ = c.conn.SetDeadline(time.Time{}), c.origin.SetDeadline(time.Time{})
	var requests sync.WaitGroup
	requests.Go(func() {
		_, err := pipe(c.origin, c.conn, c.Reader())
		if wire.CloseWrite(c.origin); err != nil {
			// The client may be gone, or the origin may have a last reply for it.
			_ = c.origin.SetReadDeadline(time.Now().Add(time.Second))
		}
	})
	if n, err := pipe(c.conn, c.origin, c.replies); n == 0 && wire.TLSAlert(err) {
		// TLS 1.3 turns a client certificate down only after the handshake, so
		// nothing has run. The first requests are still in the buffer, to be answered.
		_ = c.conn.SetReadDeadline(time.Now())
		requests.Wait()
		c.apologize(fmt.Sprintf("psyncd cannot reach the origin: %v; see --tunnel-tls-cert", errors.Unwrap(err)))
		return
	}
	wire.CloseWrite(c.conn)
	// The client has a moment to read the last reply and close.
	_, _ = c.conn.SetDeadline(time.Now().Add(time.Second)), c.origin.SetDeadline(time.Now().Add(time.Second))
	requests.Wait()
}

func pipe(to, from net.Conn, buffered *bufio.Reader) (int64, error) {
	early, _ := buffered.Peek(buffered.Buffered())
	if len(early) > 0 {
		if _, err := to.Write(early); err != nil {
			return 0, err
		}
	}
	n, err := io.Copy(to, from)
	return n + int64(len(early)), err
}

// apologize answers every request with an error for a moment. Closing at once
// would show many clients only the end of the connection, after their HELLO.
func (c *client) apologize(why string) {
	_ = c.conn.SetReadDeadline(time.Now().Add(errorsFor))
	for {
		request, err := replstream.ReadRequest(c.Reader(), session.RequestLimits)
		if len(request) > 0 || errors.Is(err, replstream.ErrProtocol) {
			c.Fail("MASTERDOWN %s", why)
		}
		if c.Flush() != nil || err != nil {
			wire.Linger(c.conn)
			return
		}
	}
}

package proxy

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/internal/auth"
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

	originDown = "psyncd cannot reach the origin; it is down or failing over, so only replicas are served"
	originOpen = "psyncd passes no application to an origin that asks for no password; set one there, or --allow-unauthenticated"
)

// front is what the client listener's connections share.
type front struct {
	tunnels atomic.Int64
	// throttle is its own, since applications' logins fail here while the origin is down.
	throttle auth.Throttle
	// dialed holds the local addresses of our connections to the master.
	dialed sync.Map
	// lockedAt is when the origin last turned a stranger away, in Unix nanoseconds.
	lockedAt atomic.Int64
}

// dial opens the visitor's own connection to the master, which closes when ctx ends.
func (v *visitor) dial(ctx context.Context) bool {
	if v.origin != nil || v.down != "" {
		return v.down == ""
	}
	origin, err := wire.Dial(ctx, v.addr, v.s.access.Load().TunnelTLS, originPatience)
	if err != nil {
		v.s.log.Debug().Err(err).Str("remote", v.conn.RemoteAddr().String()).Msg("no tunnel to the origin")
		v.down = originDown
		return false
	}
	v.origin, v.fromIt = origin, bufio.NewReaderSize(origin, sessionBuffer)
	f, route := &v.s.front, origin.LocalAddr().String()+origin.RemoteAddr().String()
	f.dialed.Store(route, nil)
	context.AfterFunc(ctx, func() {
		f.dialed.Delete(route)
		wire.Abort(origin)
	})
	if !v.s.cfg.GuardTunnels || time.Since(time.Unix(0, f.lockedAt.Load())) < lockedFor {
		return true
	}
	switch reply := v.ask(ctx, []string{"PING"}); {
	case reply == nil:
	case reply[0] == '-':
		f.lockedAt.Store(time.Now().UnixNano())
	default:
		v.down = originOpen
		v.s.journal.Reject(v.conn.RemoteAddr().String(), rejectedOpenOrigin, errors.New(originOpen))
	}
	return v.down == ""
}

// isOurTunnel reports whether the master's address has led back to us.
func (v *visitor) isOurTunnel() bool {
	_, ours := v.s.front.dialed.Load(v.conn.RemoteAddr().String() + v.conn.LocalAddr().String())
	return ours
}

// tunnel copies bytes both ways. Between plain TCP connections the kernel splices them.
func (v *visitor) tunnel(ctx context.Context) {
	if v.refusal != nil {
		// It was told +OK as a possible replica, and must not go on as the origin's default user.
		_ = v.write(v.refusal)
		wire.Linger(v.conn)
		return
	}
	if !v.dial(ctx) {
		v.apologize(v.down)
		return
	}
	v.s.front.tunnels.Add(1)
	defer v.s.front.tunnels.Add(-1)
	_, _ = v.conn.SetDeadline(time.Time{}), v.origin.SetDeadline(time.Time{})
	var requests sync.WaitGroup
	requests.Go(func() {
		_, err := pipe(v.origin, v.conn, v.r)
		if wire.CloseWrite(v.origin); err != nil {
			// The client may be gone, or the origin may have a last reply for it.
			_ = v.origin.SetReadDeadline(time.Now().Add(time.Second))
		}
	})
	if n, err := pipe(v.conn, v.origin, v.fromIt); n == 0 && tlsAlert(err) {
		// TLS 1.3 turns a client certificate down only after the handshake, so
		// nothing has run. The first requests are still in the buffer, to be answered.
		_ = v.conn.SetReadDeadline(time.Now())
		requests.Wait()
		v.apologize(fmt.Sprintf("psyncd cannot reach the origin: %v; see --tunnel-tls-cert", errors.Unwrap(err)))
		return
	}
	wire.CloseWrite(v.conn)
	// The client has a moment to read the last reply and close.
	_, _ = v.conn.SetDeadline(time.Now().Add(time.Second)), v.origin.SetDeadline(time.Now().Add(time.Second))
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
func (v *visitor) apologize(why string) {
	_ = v.conn.SetReadDeadline(time.Now().Add(errorsFor))
	for {
		request, err := replstream.ReadRequest(v.r, requestLimits)
		if len(request) > 0 || errors.Is(err, replstream.ErrProtocol) {
			v.fail("MASTERDOWN %s", why)
		}
		if v.flush() != nil || err != nil {
			wire.Linger(v.conn)
			return
		}
	}
}

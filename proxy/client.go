package proxy

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// originPatience is how long the origin may take to connect, or to answer an
	// opening command, before it counts as down.
	originPatience = 3 * time.Second
	// errorsFor is how long a client without an origin is answered before it is closed.
	errorsFor = 2 * time.Second

	originDown = "psyncd cannot reach the origin; it is down or failing over, so only replicas are served"
)

// visitor is a connection to the client listener that may yet prove a replica.
// A replica opens with PING and AUTH, as applications do, and then sends REPLCONF.
type visitor struct {
	*session
	addr   string
	origin net.Conn
	fromIt *bufio.Reader
	// down says that the origin has failed this connection, for good: its state there is lost.
	down bool

	pinged, authed bool
	// credentials are what the origin accepted; ours checks them if a replica emerges.
	credentials []string
	// refusal is the origin's reply to credentials that only we know.
	refusal []byte
}

func (s *Server) serveClient(ctx context.Context, conn net.Conn) {
	addr, term := s.follower.tunnelTarget()
	v := &visitor{session: s.newSession(ctx, conn), addr: addr}
	// Applications reconnect to the new master; replicas stay.
	tunnelCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	unwatch := context.AfterFunc(term, func() {
		wire.Abort(conn)
		cancel()
	})
	defer unwatch()

	if !v.open(tunnelCtx) {
		return
	}
	unwatch()
	cancel()
	if v.credentials != nil && s.access.Load().Users.Required() {
		_ = v.login(v.credentials) // on failure its next command gets -NOAUTH
	}
	v.serve()
}

// open handles the opening commands. It reports a replica, and serves anyone else to the end.
func (v *visitor) open(ctx context.Context) (replica bool) {
	for {
		_ = v.conn.SetReadDeadline(v.handshakeBy)
		words, err := peekRequest(v.r)
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			// A pool's idle connection is the origin's to time out.
		case err != nil:
			return false
		case looksLikeHTTP(words):
			v.hangUpOnHTTP()
			return false
		case isCommand(words, "replconf"), isCommand(words, "psync"), isCommand(words, "sync"):
			return true
		case isCommand(words, "ping") && len(words) == 1 && !v.pinged, isCommand(words, "auth") && !v.authed:
			if !v.relayOpening(ctx) {
				return false
			}
			continue
		}
		v.tunnel(ctx)
		return false
	}
}

func isCommand(words []string, name string) bool {
	return len(words) > 0 && strings.EqualFold(words[0], name)
}

// peekRequest returns the words of an inline request without consuming it. Of a
// multibulk one, which may be of any size, it returns the name, and an empty
// word if more follow. It returns none for what it cannot make out.
func peekRequest(r *bufio.Reader) ([]string, error) {
	const longestName = len("$8\r")
	for n := 1; ; n = r.Buffered() + 1 {
		if _, err := r.Peek(n); err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return nil, err
		}
		seen, _ := r.Peek(r.Buffered())
		lines := bytes.SplitN(seen, []byte("\n"), 4)
		switch full := len(seen) == r.Size(); {
		case seen[0] != '*' && (len(lines) > 1 || full):
			return strings.Fields(string(lines[0])), nil
		case seen[0] != '*':
		case len(lines) == 4 && string(lines[0]) == "*1\r":
			return []string{string(bytes.TrimSpace(lines[2]))}, nil
		case len(lines) == 4:
			return []string{string(bytes.TrimSpace(lines[2])), ""}, nil
		case full, len(lines) > 1 && len(lines[1]) > longestName,
			len(lines) > 1 && (len(seen) < 2 || seen[1] < '1' || seen[1] > '9'):
			return nil, nil
		}
	}
}

// relayOpening passes PING or AUTH to the origin, and answers for it where a
// replica would otherwise give up.
func (v *visitor) relayOpening(ctx context.Context) bool {
	request, err := replstream.ReadRequest(v.r, strangerLimits)
	if err != nil {
		v.refuse(err)
		return false
	}
	reply := v.ask(ctx, request)
	ping := isCommand(request, "ping")
	v.pinged, v.authed = v.pinged || ping, v.authed || !ping
	switch {
	case ping && v.down:
		// Of all errors, replicas of every version carry on only after this one.
		v.fail("NOAUTH %s", originDown)
	case ping:
		v.out = append(v.out, reply...)
	case !v.down && reply[0] == '+':
		v.credentials, v.out = request[1:], append(v.out, reply...)
	case v.s.access.Load().Users.Required() && v.login(request[1:]) == nil:
		v.refusal = reply
		v.ok()
	case v.down:
		v.fail("MASTERDOWN %s", originDown)
	default:
		v.out = append(v.out, reply...)
	}
	return v.flush() == nil
}

// ask returns the origin's one-line reply, or sets down.
func (v *visitor) ask(ctx context.Context, request []string) []byte {
	if !v.dial(ctx) {
		return nil
	}
	_ = v.origin.SetDeadline(time.Now().Add(originPatience))
	_, err := v.origin.Write(replstream.AppendRequest(nil, request...))
	var reply []byte
	if err == nil {
		reply, err = v.fromIt.ReadSlice('\n')
	}
	if v.down = err != nil; v.down {
		return nil
	}
	return bytes.Clone(reply)
}

// dial opens the visitor's own connection to the master, which closes when ctx ends.
func (v *visitor) dial(ctx context.Context) bool {
	if v.origin != nil || v.down {
		return !v.down
	}
	origin, err := wire.Dial(ctx, v.addr, v.s.access.Load().TunnelTLS, originPatience)
	if v.down = err != nil; v.down {
		v.s.log.Debug().Err(err).Str("remote", v.conn.RemoteAddr().String()).Msg("no tunnel to the origin")
		return false
	}
	v.origin, v.fromIt = origin, bufio.NewReaderSize(origin, sessionBuffer)
	context.AfterFunc(ctx, func() { wire.Abort(origin) })
	return true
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
		v.apologize(originDown)
		return
	}
	v.s.tunnels.Add(1)
	defer v.s.tunnels.Add(-1)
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

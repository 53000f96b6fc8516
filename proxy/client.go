package proxy

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// visitor is a connection to the client listener that may yet prove a replica.
// A replica opens with PING and AUTH, as applications do, and then sends REPLCONF.
type visitor struct {
	*session
	addr   string
	origin net.Conn
	fromIt *bufio.Reader
	// down says why this connection has no origin. That is for good: its state there is lost.
	down string

	pinged, authed bool
	// credentials are what the origin accepted; ours checks them if a replica emerges.
	credentials []string
	// refusal is the origin's reply to credentials that only we know.
	refusal []byte
}

func (s *Server) serveClient(ctx context.Context, conn net.Conn) {
	addr, term := s.follower.tunnelTarget()
	v := &visitor{session: s.newSession(ctx, conn), addr: addr}
	v.throttle = &s.front.throttle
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
		words, size, err := peekRequest(v.r)
		switch {
		case v.isOurTunnel():
			v.fail("ERR %v", errLoop)
			_ = v.flush()
			wire.Linger(v.conn)
			return false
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
			_, _ = v.r.Discard(size) // just peeked
			if !v.relayOpening(ctx, words) {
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
		words, err := replstream.ReadRequest(copied, replstream.Limits{Args: requestLimits.Args, Bytes: r.Size()})
		if err == nil || errors.Is(err, replstream.ErrProtocol) {
			return words, len(seen) - rest.Len() - copied.Buffered(), nil
		}
	}
	return nil, 0, nil
}

// relayOpening passes PING or AUTH to the origin, and answers for it where a
// replica would otherwise give up.
func (v *visitor) relayOpening(ctx context.Context, request []string) bool {
	reply := v.ask(ctx, request)
	ping := isCommand(request, "ping")
	v.pinged, v.authed = v.pinged || ping, v.authed || !ping
	switch {
	case ping && reply == nil:
		// Of all errors, replicas of every version carry on only after this one.
		v.fail("NOAUTH %s", v.down)
	case ping:
		v.out = append(v.out, reply...)
	case reply != nil && reply[0] == '+':
		v.credentials, v.out = request[1:], append(v.out, reply...)
	case v.s.access.Load().Users.Required() && v.login(request[1:]) == nil:
		v.refusal = reply
		v.ok()
	case reply == nil:
		v.fail("MASTERDOWN %s", v.down)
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
	if err != nil {
		v.down = originDown
		return nil
	}
	return bytes.Clone(reply)
}

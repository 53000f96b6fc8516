package session

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// What a peer may send. Real handshakes use a hundredth of it.
var (
	strangerLimits = replstream.Limits{Args: 10, Bytes: 16 << 10}
	RequestLimits  = replstream.Limits{Args: 1024, Bytes: 256 << 10}
)

const (
	longestHandshake = 30 * time.Second
	acceptRetry      = 50 * time.Millisecond
	refusalGrace     = 2 * time.Second
)

// Why a connection was rejected.
const (
	rejectedMaxClients = "max_clients"
	rejectedAccept     = "accept_error"
	rejectedTLS        = "tls"
	rejectedHTTP       = "http"
	rejectedProtocol   = "protocol"
	rejectedTimeout    = "handshake_timeout"
)

func (s *Server) handshakeTime() time.Duration { return min(longestHandshake, s.cfg.Timeout) }

// Accept serves ln until ctx ends, and returns when all its connections have. It
// serves most at a time, and tells refusals more at a time that there are too many.
func (s *Server) Accept(ctx context.Context, ln net.Listener, most, refusals int, serve func(context.Context, net.Conn)) {
	s.accept(ctx, ln, most, refusals, whole(serve))
}

// A handler serves a connection. What it returns goes on with that in a new
// goroutine, so that a long quiet life does not keep the stack that a handshake grew.
type handler func(context.Context, net.Conn) (rest func())

func whole(serve func(context.Context, net.Conn)) handler {
	return func(ctx context.Context, conn net.Conn) func() {
		serve(ctx, conn)
		return nil
	}
}

func (s *Server) accept(ctx context.Context, ln net.Listener, most, refusals int, serve handler) {
	var conns sync.WaitGroup
	defer conns.Wait()
	defer context.AfterFunc(ctx, func() { _ = ln.Close() })()
	defer func() { _ = ln.Close() }()
	serving, refusing := make(chan struct{}, most), make(chan struct{}, refusals)
	for {
		conn, err := ln.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // such as running out of descriptors, which passes
			s.Journal.Reject(ln.Addr().String(), rejectedAccept, err)
			wait.Pause(ctx, acceptRetry, nil)
			continue
		}
		slots, handle, patience := serving, serve, s.handshakeTime()
		if len(serving) == cap(serving) {
			s.Journal.Reject(conn.RemoteAddr().String(), rejectedMaxClients, nil)
			slots, handle, patience = refusing, whole(refuseCrowd), refusalGrace
		}
		select {
		case slots <- struct{}{}:
			end := s.track(ctx, conn, slots)
			conns.Go(func() {
				if rest := s.open(ctx, conn, patience, handle); rest != nil {
					conns.Go(func() {
						defer end()
						rest()
					})
					return
				}
				end()
			})
		default:
			_ = conn.Close()
		}
	}
}

// track counts a connection that has taken one of the slots, and ends it with ctx.
func (s *Server) track(ctx context.Context, raw net.Conn, slots chan struct{}) (end func()) {
	s.connections.Add(1)
	stop := context.AfterFunc(ctx, func() { wire.Abort(raw) })
	return func() {
		stop()
		wire.Abort(raw)
		s.connections.Add(-1)
		<-slots
	}
}

func (s *Server) open(ctx context.Context, raw net.Conn, patience time.Duration, handle handler) (rest func()) {
	_ = raw.SetDeadline(time.Now().Add(patience))
	config := s.cfg.TLS()
	if config == nil {
		return handle(ctx, raw)
	}
	conn := wire.ServerTLS(raw, config)
	if err := conn.Handshake(); err != nil {
		if !errors.Is(err, io.EOF) { // a bare TCP probe
			if header := (tls.RecordHeaderError{}); errors.As(err, &header) && slices.Contains([]string{"PROXY", proxySignature[:5]}, string(header.RecordHeader[:])) {
				err = ErrProxyHeader
			}
			s.Journal.Reject(raw.RemoteAddr().String(), rejectedTLS, err)
			wire.Linger(raw)
		}
		return nil
	}
	return handle(ctx, conn)
}

func refuseCrowd(_ context.Context, conn net.Conn) {
	_, _ = io.WriteString(conn, "-ERR max number of clients reached\r\n")
	wire.Linger(conn)
}

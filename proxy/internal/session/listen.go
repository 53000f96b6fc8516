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
			slots, handle, patience = refusing, refuseCrowd, refusalGrace
		}
		select {
		case slots <- struct{}{}:
			conns.Go(func() {
				defer func() { <-slots }()
				s.open(ctx, conn, patience, handle)
			})
		default:
			_ = conn.Close()
		}
	}
}

func (s *Server) open(ctx context.Context, raw net.Conn, patience time.Duration, handle func(context.Context, net.Conn)) {
	s.connections.Add(1)
	defer s.connections.Add(-1)
	defer wire.Abort(raw)
	defer context.AfterFunc(ctx, func() { wire.Abort(raw) })()
	_ = raw.SetDeadline(time.Now().Add(patience))
	config := s.cfg.TLS()
	if config == nil {
		handle(ctx, raw)
		return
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
		return
	}
	handle(ctx, conn)
}

func refuseCrowd(_ context.Context, conn net.Conn) {
	_, _ = io.WriteString(conn, "-ERR max number of clients reached\r\n")
	wire.Linger(conn)
}

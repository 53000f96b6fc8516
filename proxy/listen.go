package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// What a peer may send. Real handshakes use a hundredth of it.
var (
	strangerLimits = replstream.Limits{Args: 10, Bytes: 16 << 10}
	requestLimits  = replstream.Limits{Args: 1024, Bytes: 256 << 10}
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
	rejectedOpenOrigin = "open_origin"
	rejectedTimeout    = "handshake_timeout"
)

func (s *Server) handshakeTime() time.Duration { return min(longestHandshake, s.cfg.ReplTimeout) }

func (s *Server) connectionRoom() policy.Room {
	limit := syscall.Rlimit{Cur: math.MaxInt32}
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // without it, --max-clients stands
	files, front := int(min(limit.Cur, math.MaxInt32)), s.cfg.ClientListener != nil
	room := policy.Connections(s.cfg.MaxClients, files, front)
	if room.Listener < s.cfg.MaxClients || (front && room.ClientListener < s.cfg.MaxClients) {
		s.log.Warn().Int("open_files", files).Int("listen", room.Listener).Int("client_listen", room.ClientListener).
			Msg("the limit on open files allows fewer connections than --max-clients")
	}
	return room
}

// accept serves ln until ctx ends, and returns when all its connections have.
func (s *Server) accept(ctx context.Context, ln net.Listener, most, refusals int, serve func(context.Context, net.Conn)) {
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
			s.journal.Reject(ln.Addr().String(), rejectedAccept, err)
			pause(ctx, acceptRetry, nil)
			continue
		}
		slots, handle, patience := serving, serve, s.handshakeTime()
		if len(serving) == cap(serving) {
			s.journal.Reject(conn.RemoteAddr().String(), rejectedMaxClients, nil)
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
	config := s.access.Load().ListenerTLS
	if config == nil {
		handle(ctx, raw)
		return
	}
	conn := tls.Server(raw, config)
	if err := conn.Handshake(); err != nil {
		if !errors.Is(err, io.EOF) { // a bare TCP probe
			s.journal.Reject(raw.RemoteAddr().String(), rejectedTLS, err)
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

// hungUp reports whether err says only that the peer has gone.
func hungUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) ||
		errors.Is(err, syscall.EPIPE) || tlsAlert(err)
}

func tlsAlert(err error) bool {
	// A copy wraps its reader's error in an OpError of its own.
	for op := new(net.OpError); errors.As(err, &op); err = op.Err {
		if op.Op == "remote error" {
			return true
		}
	}
	return false
}

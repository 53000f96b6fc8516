package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// patience bounds every wait for a server.
const patience = 2 * time.Minute

// A socket is an ordinary connection during the handshake. After detach it is
// a bare descriptor for the load's loop, and returns EAGAIN instead of waiting.
type socket struct {
	net.Conn
	fd     int    // -1 until detached
	unsent []byte // written after detach, not yet taken by the kernel
}

func (s *socket) Read(p []byte) (int, error) {
	if s.fd < 0 {
		return s.Conn.Read(p)
	}
	n, err := unix.Read(s.fd, p)
	if n == 0 && err == nil {
		err = io.EOF
	}
	return max(n, 0), err
}

// Write only queues after detach, since crypto/tls cannot resume a short write.
func (s *socket) Write(p []byte) (int, error) {
	if s.fd < 0 {
		return s.Conn.Write(p)
	}
	s.unsent = append(s.unsent, p...)
	return len(p), nil
}

func (s *socket) writeSome(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	n, err := unix.Write(s.fd, p)
	if errors.Is(err, unix.EAGAIN) {
		return 0, nil
	}
	return max(n, 0), err
}

func (s *socket) flush() error {
	n, err := s.writeSome(s.unsent)
	s.unsent = s.unsent[:copy(s.unsent, s.unsent[n:])]
	return err
}

// A link is a socket with or without TLS on top.
type link struct {
	io.ReadWriter
	sock   *socket
	secure bool
}

func newLink(conn net.Conn, config *tls.Config, secure func(net.Conn, *tls.Config) *tls.Conn) *link {
	sock := &socket{Conn: conn, fd: -1}
	if config == nil {
		return &link{ReadWriter: sock, sock: sock}
	}
	return &link{ReadWriter: secure(sock, config), sock: sock, secure: true}
}

// receiveBuffer lets a tier's write go out at once. What a small buffer holds
// back is sent during a later read, and so on the load's core, not the tier's.
const receiveBuffer = 4 << 20

// roomyBuffers is whether the kernel grants receiveBuffer. Asking in vain would
// fix the buffer at a low limit, which is worse than leaving it to grow.
var roomyBuffers = sync.OnceValue(func() bool {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(fd) }()
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer)
	granted, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
	return err == nil && granted >= receiveBuffer
})

func widenBuffer(_, _ string, raw syscall.RawConn) error {
	if !roomyBuffers() {
		return nil
	}
	var setErr error
	err := raw.Control(func(fd uintptr) { setErr = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer) })
	return errors.Join(err, setErr)
}

func dial(ctx context.Context, addr string, config *tls.Config) (*link, error) {
	conn, err := (&net.Dialer{Control: widenBuffer}).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	return newLink(conn, config, tls.Client), conn.SetDeadline(time.Now().Add(patience))
}

// detach takes the descriptor away from Go's poller, which would wake for it too.
func (l *link) detach() error {
	raw, err := l.sock.Conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return err
	}
	var dupErr error
	err = raw.Control(func(fd uintptr) { l.sock.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(err, dupErr, l.sock.Close()); err != nil {
		return fmt.Errorf("take over a socket: %w", err)
	}
	return nil
}

// offer sends as much of p as fits now. It is for detached links.
func (l *link) offer(p []byte) (int, error) {
	if err := l.sock.flush(); err != nil || len(l.sock.unsent) > 0 || len(p) == 0 {
		return 0, err
	}
	if !l.secure {
		return l.sock.writeSome(p)
	}
	n, err := l.Write(p[:min(len(p), 256<<10)])
	return n, errors.Join(err, l.sock.flush())
}

// receive passes on what one read gives. TLS is read dry, since the poller
// cannot see records that wait in its buffer.
func (l *link) receive(buf []byte, consume func([]byte) error) error {
	for {
		n, err := l.Read(buf)
		if n > 0 {
			if err := consume(buf[:n]); err != nil {
				return err
			}
		}
		if err != nil && errors.Is(err, unix.EAGAIN) {
			return nil
		}
		if err != nil || !l.secure {
			return err
		}
	}
}

func (l *link) close() {
	if l.sock.fd >= 0 {
		_ = unix.Close(l.sock.fd)
		l.sock.fd = -1
	}
	_ = l.sock.Close()
}

func appendCommand(p []byte, args ...string) []byte {
	p = fmt.Appendf(p, "*%d\r\n", len(args))
	for _, arg := range args {
		p = fmt.Appendf(p, "$%d\r\n%s\r\n", len(arg), arg)
	}
	return p
}

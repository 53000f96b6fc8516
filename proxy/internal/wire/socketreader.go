package wire

import (
	"io"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// socketReader reads a plain TCP connection with readNow. It is for one goroutine.
type socketReader struct {
	raw syscall.RawConn
	// The callback of raw, made once, and its argument and results.
	try   func(socket uintptr) bool
	p     []byte
	n     int
	errno unix.Errno
}

// cheapReader returns the cheapest way to read many small pieces from conn.
func cheapReader(conn net.Conn) io.Reader {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return conn
	}
	r := &socketReader{raw: raw}
	r.try = func(socket uintptr) bool {
		for r.errno = unix.EINTR; r.errno == unix.EINTR; {
			r.n, r.errno = readNow(int(socket), r.p)
		}
		return r.errno != unix.EAGAIN
	}
	return r
}

func (r *socketReader) Read(p []byte) (int, error) {
	r.p = p
	switch err := r.raw.Read(r.try); {
	case err != nil:
		return 0, err
	case r.errno != 0:
		return 0, &net.OpError{Op: "read", Net: "tcp", Err: os.NewSyscallError("read", r.errno)}
	case r.n == 0 && len(p) > 0:
		return 0, io.EOF
	}
	return r.n, nil
}

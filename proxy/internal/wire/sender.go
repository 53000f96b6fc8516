// Package wire moves bytes over connections: out of the store to a replica by
// the cheapest way that its connection allows, and in from a master.
package wire

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"

	"github.com/psyncd/psyncd/backlog"
)

// zstdWindow bounds the memory of both ends.
const zstdWindow = 1 << 20

var copyBuffers = sync.Pool{New: func() any { return new([64 << 10]byte) }}

// Sender writes to one replica, from one goroutine at a time.
type Sender struct {
	out io.Writer
	// raw is nil if the bytes pass through TLS or zstd.
	raw        syscall.RawConn
	zstd       *zstd.Encoder
	noSendfile bool

	// The callback of raw, made once, and its arguments and results.
	sendfile func(fd uintptr) bool
	reader   *backlog.Reader // set while it has a turn to read
	file     int
	at       int64
	size, n  int
	waited   bool
	err      error
}

// NewSender returns a Sender for conn.
func NewSender(conn net.Conn) *Sender {
	s := &Sender{out: conn}
	if tcp, ok := conn.(*net.TCPConn); ok {
		s.raw, _ = tcp.SyscallConn() // without it, bytes are copied
	}
	if secure, ok := conn.(*tls.Conn); ok {
		if under, ok := secure.NetConn().(*corked); ok {
			s.out = gatheringWriter{secure, under}
		}
	}
	s.sendfile = func(fd uintptr) bool {
		for !s.waited {
			at := s.at
			if s.n, s.err = unix.Sendfile(int(fd), s.file, &at, s.size); s.n > 0 || !errors.Is(s.err, unix.EINTR) {
				s.endRead()
				s.waited = s.n <= 0 && errors.Is(s.err, unix.EAGAIN)
				return !s.waited
			}
		}
		return true
	}
	return s
}

// endRead gives up the turn at the disk, which a stalled replica must not keep.
func (s *Sender) endRead() {
	if s.reader != nil {
		s.reader.EndRead()
		s.reader = nil
	}
}

// Compress sends all that follows as one zstd stream.
func (s *Sender) Compress() (err error) {
	s.zstd, err = zstd.NewWriter(s.out, zstd.WithEncoderLevel(zstd.SpeedFastest),
		zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true))
	if err == nil {
		s.out, s.raw = s.zstd, nil
	}
	return err
}

// WriteString sends text. Flush must follow.
func (s *Sender) WriteString(text string) error {
	_, err := io.WriteString(s.out, text)
	return err
}

// Flush sends what the compressor holds back.
func (s *Sender) Flush() error {
	if s.zstd == nil {
		return nil
	}
	return s.zstd.Flush()
}

// Lend calls use with the socket, for WriteNow, or with -1 if it cannot be
// written directly. The Sender may be used meanwhile. Closing the connection ends
// its reads and writes at once, and then waits for use to return.
func (s *Sender) Lend(use func(socket int)) {
	if s.raw == nil || s.raw.Control(func(fd uintptr) { use(int(fd)) }) != nil {
		use(-1)
	}
}

// Offer writes p if the socket can be lent and has room. It never blocks.
func (s *Sender) Offer(p []byte) {
	s.Lend(func(socket int) {
		if socket >= 0 {
			WriteNow(socket, p)
		}
	})
}

// Send passes on up to most of the Reader's next bytes. It returns 0 if there are none.
func (s *Sender) Send(r *backlog.Reader, most int) (int, error) {
	if s.raw == nil || s.noSendfile {
		return s.copy(r, most)
	}
	for {
		// A replica can stall for longer than a check vouches for a span, so ask anew after each wait.
		s.waited = false
		if n, err := s.sendSpan(r, most); err != nil || !s.waited {
			return n, err
		}
	}
}

// sendSpan sends nothing if it has waited for the socket.
func (s *Sender) sendSpan(r *backlog.Reader, most int) (int, error) {
	span, err := r.Next(most)
	if err != nil || span.Len == 0 {
		return 0, err
	}
	if span.Bytes != nil {
		// As in copy, the Reader moves first, so that a rewind knows who may have the bytes.
		r.Advance(span.Len)
		return s.out.Write(span.Bytes)
	}
	file, ok := span.File.(*os.File)
	if !ok {
		return s.copy(r, most)
	}
	if err := r.BeginRead(); err != nil {
		return 0, err
	}
	s.reader, s.file, s.at, s.size = r, int(file.Fd()), span.At, span.Len
	err = s.raw.Write(s.sendfile)
	switch s.endRead(); {
	case err != nil || s.waited:
		return 0, err
	case s.n > 0:
		r.Advance(s.n)
		return s.n, nil
	case errors.Is(s.err, unix.EINVAL), errors.Is(s.err, unix.ENOSYS), errors.Is(s.err, unix.ENOTSUP):
		s.noSendfile = true
		return s.copy(r, most)
	case errors.Is(s.err, unix.EPIPE), errors.Is(s.err, unix.ECONNRESET):
		return 0, os.NewSyscallError("sendfile", s.err)
	}
	// The file may be short or unreadable. A plain read and write tell whose fault it is.
	return s.copy(r, most)
}

func (s *Sender) copy(r *backlog.Reader, most int) (int, error) {
	buf := copyBuffers.Get().(*[64 << 10]byte)
	defer copyBuffers.Put(buf)
	n, err := r.Read(buf[:min(most, len(buf))])
	if n == 0 {
		if err == io.EOF { //nolint:errorlint // only the bare one means "none yet"
			err = nil
		}
		return 0, err
	}
	return s.out.Write(buf[:n])
}

package wire

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/zstd"
)

// Dial resolves addr anew and connects, with TLS unless config is nil.
func Dial(ctx context.Context, addr string, config *tls.Config, timeout time.Duration) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: timeout}
	if config == nil {
		return dialer.DialContext(ctx, "tcp", addr)
	}
	conn, err := (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, "tcp", addr)
	var (
		unverified *tls.CertificateVerificationError
		notTLS     tls.RecordHeaderError
	)
	switch {
	case errors.As(err, &unverified):
		err = fmt.Errorf("%w; check --upstream-tls-ca and --upstream-tls-server-name", err)
	case errors.As(err, &notTLS), errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("%w; is TLS on at %s?", err, addr)
	}
	return conn, err
}

// Traffic counts what comes in over Uplinks.
type Traffic struct {
	Bytes atomic.Int64
	// last is when bytes last came, counted from epoch.
	last atomic.Int64
}

// epoch keeps Traffic's times on the monotonic clock.
var epoch = time.Now()

// Last is when bytes last came, or zero before the first.
func (t *Traffic) Last() time.Time {
	last := t.last.Load()
	if last == 0 {
		return time.Time{}
	}
	now := time.Now()
	return now.Add(time.Duration(last) - now.Sub(epoch))
}

// Uplink is a connection to a master that fails after a time of silence.
type Uplink struct {
	// R reads what the master sent; Decompress replaces it.
	R *bufio.Reader

	conn    net.Conn
	in      io.Reader
	timeout time.Duration
	armed   time.Time
	traffic *Traffic
	zstd    *zstd.Decoder
	unwatch func() bool
	// answerWithin, unless 0, replaces timeout, and keepalives do not extend it.
	answerWithin time.Duration
	lastRead     time.Time
	abandoned    atomic.Pointer[error]
}

// ErrTimeout marks a connection that ended for its silence.
var ErrTimeout = errors.New("timeout")

const uplinkBuffer = 128 << 10

// NewUplink takes over conn, and closes it when ctx ends.
func NewUplink(ctx context.Context, conn net.Conn, timeout time.Duration, traffic *Traffic) *Uplink {
	u := &Uplink{conn: conn, in: cheapReader(conn), timeout: timeout, traffic: traffic}
	u.R = bufio.NewReaderSize(readerFunc(u.read), uplinkBuffer)
	u.unwatch = context.AfterFunc(ctx, func() { Abort(conn) })
	return u
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func (u *Uplink) read(p []byte) (int, error) {
	// Moving the deadline for every small read would show in the delay.
	if slack := u.timeout / 16; u.answerWithin == 0 && time.Since(u.armed) > slack {
		u.armed = time.Now()
		_ = u.conn.SetReadDeadline(u.armed.Add(u.timeout + slack)) // if it is closed, the read says so
	}
	n, err := u.in.Read(p)
	if n > 0 {
		u.lastRead = time.Now()
		u.traffic.Bytes.Add(int64(n))
		u.traffic.last.Store(int64(u.lastRead.Sub(epoch)))
		if u.answerWithin > 0 && len(bytes.TrimLeft(p[:n], "\r\n")) > 0 {
			u.AwaitAnswers(u.answerWithin)
		}
	}
	switch {
	case err == nil:
	case u.abandoned.Load() != nil:
		err = *u.abandoned.Load()
	case errors.Is(err, os.ErrDeadlineExceeded) && u.answerWithin > 0:
		err = fmt.Errorf("%w: no answer for %s", ErrTimeout, u.answerWithin)
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = fmt.Errorf("%w: nothing received for %s", ErrTimeout, u.timeout)
	}
	return n, err
}

// AwaitAnswers has reads fail once nothing but keepalives has come for d. With 0,
// the Uplink goes back to failing on silence alone.
func (u *Uplink) AwaitAnswers(d time.Duration) {
	if u.answerWithin, u.armed = d, (time.Time{}); d > 0 {
		_ = u.conn.SetReadDeadline(time.Now().Add(d)) // as in read
	}
}

// LastRead is when bytes last came. It is for the goroutine that reads.
func (u *Uplink) LastRead() time.Time { return u.lastRead }

// Abandon has reads fail with why. Any goroutine may call it.
func (u *Uplink) Abandon(why error) {
	u.abandoned.Store(&why)
	Abort(u.conn)
}

// Write may run beside reads.
func (u *Uplink) Write(p []byte) (int, error) {
	if err := u.conn.SetWriteDeadline(time.Now().Add(u.timeout)); err != nil {
		return 0, err
	}
	return u.conn.Write(p)
}

// Decompress reads all that follows as one zstd stream.
func (u *Uplink) Decompress() (err error) {
	// The wrapper hides bufio's methods, which would make the decoder read ahead.
	u.zstd, err = zstd.NewReader(struct{ io.Reader }{u.R}, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(zstdWindow))
	if err == nil {
		u.R = bufio.NewReaderSize(u.zstd, uplinkBuffer)
	}
	return err
}

// RemoteAddr is the address that the name resolved to.
func (u *Uplink) RemoteAddr() string { return u.conn.RemoteAddr().String() }

// Close must follow the last read.
func (u *Uplink) Close() {
	u.unwatch()
	Abort(u.conn)
	if u.zstd != nil {
		u.zstd.Close()
	}
}

// Abort closes conn without waiting, as closing TLS would for a peer that does not read.
func Abort(conn net.Conn) {
	if t, ok := conn.(*tls.Conn); ok {
		conn = t.NetConn()
	}
	_ = conn.Close()
}

// CloseWrite tells the peer that nothing more will come.
func CloseWrite(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
}

// Linger gives the peer a moment to read our last words: closing a socket with
// unread input resets it, which discards them.
func Linger(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	CloseWrite(conn)
	_, _ = io.CopyN(io.Discard, conn, 16<<20)
}

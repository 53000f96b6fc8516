package wire

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

const (
	relayBuffer = 64 << 10
	// After busyAfter reads, a relay trusts a short read to have emptied the socket, for busyFor.
	busyAfter = 4
	busyFor   = 200 * time.Millisecond
)

var relayBuffers = sync.Pool{New: func() any { return new([relayBuffer]byte) }}

// Relay copies until from ends, which is no error. It takes over from's read
// deadline, so only closing a connection stops it.
//
// Requests and replies are mostly small, and then the calls cost more than the
// copy. Between TCP connections it makes two for each, where splice makes three,
// and an idle connection holds neither a buffer nor a pipe.
func Relay(to, from net.Conn) error {
	toTCP, _ := to.(*net.TCPConn)
	fromTCP, _ := from.(*net.TCPConn)
	if toTCP == nil || fromTCP == nil {
		_, err := io.Copy(struct{ io.Writer }{to}, struct{ io.Reader }{from})
		return err
	}
	source, err := fromTCP.SyscallConn()
	if err != nil {
		return err
	}
	r := &relay{}
	if r.sink, err = toTCP.SyscallConn(); err != nil {
		return err
	}
	r.write = func(socket uintptr) { r.rest = r.rest[WriteNow(int(socket), r.rest):] }
	for step := r.step; r.err == nil; {
		if r.reads >= busyAfter && !r.busy {
			r.busy, r.err = true, from.SetReadDeadline(time.Now().Add(busyFor))
		}
		// An end that came together with the last bytes wakes nobody. The deadline brings a look for it.
		if err := source.Read(step); errors.Is(err, os.ErrDeadlineExceeded) {
			r.reads, r.busy, r.err = 0, false, from.SetReadDeadline(time.Time{})
		} else if err != nil {
			return err
		}
		// Waiting for room inside step would keep from open against Close.
		if len(r.rest) > 0 {
			_, r.err = to.Write(r.rest)
			relayBuffers.Put(r.held)
			r.rest, r.held = nil, nil
		}
	}
	if errors.Is(r.err, io.EOF) {
		return nil
	}
	return r.err
}

type relay struct {
	sink  syscall.RawConn
	write func(socket uintptr)
	reads int
	busy  bool
	// rest is what the sink has not taken yet, in held.
	rest []byte
	held *[relayBuffer]byte
	err  error
}

// step passes on what one read gives. It returns false to wait for more.
func (r *relay) step(socket uintptr) (done bool) {
	buf := relayBuffers.Get().(*[relayBuffer]byte)
	n, errno := readNow(int(socket), buf[:])
	switch {
	case errno == syscall.EAGAIN:
	case errno == syscall.EINTR:
		done = true
	case errno != 0:
		r.err, done = errno, true
	case n == 0:
		r.err, done = io.EOF, true
	default:
		r.reads, r.rest = r.reads+1, buf[:n]
		if r.err = r.sink.Control(r.write); len(r.rest) > 0 {
			r.held = buf
			return true
		}
		r.rest, done = nil, !r.busy || n == len(buf)
	}
	relayBuffers.Put(buf)
	return done
}

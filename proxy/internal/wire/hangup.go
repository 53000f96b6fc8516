package wire

import (
	"errors"
	"io"
	"net"
	"syscall"
)

// HungUp reports whether err says only that the peer has gone.
func HungUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) ||
		errors.Is(err, syscall.EPIPE) || TLSAlert(err)
}

// TLSAlert reports whether err is an alert that the peer sent.
func TLSAlert(err error) bool {
	// A copy wraps its reader's error in an OpError of its own.
	for op := new(net.OpError); errors.As(err, &op); err = op.Err {
		if op.Op == "remote error" {
			return true
		}
	}
	return false
}

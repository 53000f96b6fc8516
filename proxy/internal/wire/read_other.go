//go:build !linux

package wire

import (
	"errors"
	"syscall"
)

// readNow takes what a socket has.
func readNow(socket int, p []byte) (n int, errno syscall.Errno) {
	n, err := syscall.Read(socket, p)
	errors.As(err, &errno)
	return n, errno
}

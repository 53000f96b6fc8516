//go:build !linux

package wire

import "golang.org/x/sys/unix"

// writeNow writes to a non-blocking socket.
func writeNow(fd uintptr, p []byte) int {
	n, _ := unix.Write(int(fd), p)
	return max(n, 0)
}

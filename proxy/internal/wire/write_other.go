//go:build !linux

package wire

import "golang.org/x/sys/unix"

// WriteNow sends as much of p as a lent socket takes at once, and leaves any
// error for Send to meet.
func WriteNow(socket int, p []byte) int {
	n, _ := unix.Write(socket, p)
	return max(n, 0)
}

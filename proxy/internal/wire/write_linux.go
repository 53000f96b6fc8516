package wire

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// WriteNow sends as much of p as a lent socket takes at once, and leaves any
// error for Send to meet. A raw call spares the scheduler handing the thread's
// work away for a call that cannot block.
func WriteNow(socket int, p []byte) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(socket), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

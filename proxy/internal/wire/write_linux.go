package wire

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// writeNow writes to a non-blocking socket. A raw call spares the scheduler
// handing the thread's work away for a call that cannot block.
func writeNow(fd uintptr, p []byte) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

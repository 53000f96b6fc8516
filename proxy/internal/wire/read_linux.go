package wire

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// readNow takes what a socket has. It is a raw call for WriteNow's reason.
func readNow(socket int, p []byte) (int, syscall.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(socket), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), 0, 0, 0)
	return int(n), errno
}

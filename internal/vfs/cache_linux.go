package vfs

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// uncache drops the first size bytes from the page cache, or all of them for 0.
func uncache(f *os.File, size int64) {
	_ = unix.Fadvise(int(f.Fd()), 0, size, unix.FADV_DONTNEED) // advice, which a file system may refuse
}

func writeBack(f *os.File, from, to int64) error {
	err := unix.SyncFileRange(int(f.Fd()), from, to-from, unix.SYNC_FILE_RANGE_WRITE)
	if err == nil && from > 0 {
		err = unix.SyncFileRange(int(f.Fd()), 0, from, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	}
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EPERM) || errors.Is(err, unix.EINVAL) {
		return f.Sync()
	}
	return os.NewSyscallError("sync_file_range", err)
}

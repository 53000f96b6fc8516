package vfs

import (
	"os"

	"golang.org/x/sys/unix"
)

func uncache(f *os.File) {
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) // advice, which a file system may refuse
}

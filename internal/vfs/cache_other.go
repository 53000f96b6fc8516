//go:build !linux

package vfs

import "os"

// uncache needs posix_fadvise, which not every system has.
func uncache(*os.File, int64) {}

func writeBack(f *os.File, _, _ int64) error { return f.Sync() }

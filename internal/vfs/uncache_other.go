//go:build !linux

package vfs

import "os"

// uncache needs posix_fadvise, which not every system has.
func uncache(*os.File) {}

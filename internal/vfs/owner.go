package vfs

import (
	"os"
	"os/user"
	"strconv"
	"syscall"
)

// Heir returns the owner of the folder if root is about to write in someone
// else's. Files are given to that user, who could otherwise not open the store again.
func (d Dir) Heir() (uid, gid int, ok bool) {
	if os.Geteuid() != 0 {
		return 0, 0, false
	}
	info, err := os.Stat(string(d))
	if err != nil {
		return 0, 0, false
	}
	stat := info.Sys().(*syscall.Stat_t)
	return int(stat.Uid), int(stat.Gid), stat.Uid != 0
}

// handOver gives a file to the Heir, if there is one and the volume allows it.
func (d Dir) handOver(name string) {
	if uid, gid, ok := d.Heir(); ok {
		_ = os.Lchown(d.path(name), uid, gid)
	}
}

// UserName is the user's name, or else the number.
func UserName(uid int) string {
	if u, err := user.LookupId(strconv.Itoa(uid)); err == nil {
		return u.Username
	}
	return strconv.Itoa(uid)
}

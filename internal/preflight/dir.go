package preflight

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/psyncd/psyncd/internal/vfs"
)

// Dir tries whether this user could keep a store in dir, and leaves nothing behind.
func Dir(dir string) error {
	existing, info, err := nearestExisting(dir)
	switch {
	case err != nil:
		return fmt.Errorf("--dir %s cannot be reached: %w; name a folder that this user can write", dir, err)
	case !info.IsDir():
		return fmt.Errorf("--dir: %s is a file; name a folder", existing)
	}
	probe, err := os.CreateTemp(existing, ".check-")
	switch {
	case vfs.Full(err): // a store makes its own room
	case err != nil:
		return fmt.Errorf("--dir: %s cannot be written by %s: %w; give it to the user who runs psyncd, "+
			"and under systemd list it in ReadWritePaths=", existing, vfs.UserName(os.Geteuid()), errors.Unwrap(err))
	default:
		_, _ = probe.Close(), os.Remove(probe.Name())
	}
	for _, file := range storeFiles(dir) {
		if path := filepath.Join(dir, file.Name()); errors.Is(unix.Access(path, unix.R_OK), fs.ErrPermission) {
			return fmt.Errorf("--dir: %s belongs to %s, and %s", path, vfs.UserName(owner(file)), giveBack(dir, os.Geteuid()))
		}
	}
	return nil
}

// Strays warns of files in the store that the folder's owner cannot open, which root would not notice.
func Strays(dir string) (warnings []string) {
	info, err := os.Stat(dir)
	if err != nil || owner(info) == 0 || os.Geteuid() != 0 {
		return nil
	}
	for _, file := range storeFiles(dir) {
		if owner(file) == 0 {
			return []string{fmt.Sprintf("--dir: %s belongs to root, and %s", filepath.Join(dir, file.Name()), giveBack(dir, owner(info)))}
		}
	}
	return nil
}

func giveBack(dir string, uid int) string {
	return fmt.Sprintf("%[1]s cannot open it; as root, run: chown -R %[1]s %[2]s", vfs.UserName(uid), dir)
}

func owner(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Uid) }

// nearestExisting returns path, or else the folder in which it would be made.
func nearestExisting(path string) (string, fs.FileInfo, error) {
	for {
		info, err := os.Stat(path)
		missing := errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
		if _, linkErr := os.Lstat(path); missing && linkErr == nil {
			return path, nil, fmt.Errorf("%s is a link to nothing", path)
		}
		parent := filepath.Dir(path)
		if !missing || parent == path {
			return path, info, err
		}
		path = parent
	}
}

func storeFiles(dir string) (files []fs.FileInfo) {
	entries, _ := os.ReadDir(dir) // a store that is not there yet has none
	for _, entry := range entries {
		ours := strings.HasPrefix(entry.Name(), "psyncd-") || strings.HasPrefix(entry.Name(), "psyncd.meta") || entry.Name() == "psyncd.lock"
		if info, err := entry.Info(); err == nil && ours && info.Mode().IsRegular() {
			files = append(files, info)
		}
	}
	return files
}

// volumeRoom is what the volume could hold for the store, or 0 if that is unknown.
func volumeRoom(dir string) int64 {
	existing, _, err := nearestExisting(dir)
	if err != nil {
		return 0
	}
	room, err := vfs.Dir(existing).Free()
	if err != nil {
		return 0
	}
	for _, file := range storeFiles(dir) {
		room += file.Size()
	}
	return room
}

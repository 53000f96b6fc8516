// Package vfs is the store's view of its folder, narrow enough that a test can
// put a failing disk behind it.
package vfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	"golang.org/x/sys/unix"
)

// FS is one flat folder.
type FS interface {
	// Create makes an empty file that only the user can read, replacing any other.
	Create(name string) (File, error)
	// Open opens a file for reading.
	Open(name string) (File, error)
	// Reopen opens a file for writing, and keeps its bytes.
	Reopen(name string) (File, error)
	Remove(name string) error
	Rename(from, to string) error
	// List returns the size of each regular file.
	List() (map[string]int64, error)
	// SyncDir makes creations, renames and removals durable.
	SyncDir() error
	// Free is the room left on the volume.
	Free() (int64, error)
	// Lock keeps other processes out until it is closed.
	Lock(name string) (io.Closer, error)
}

// File is an open file.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Sync() error
}

// ErrLocked says that another process holds the lock.
var ErrLocked = errors.New("in use by another psyncd")

// Dir is a real folder.
type Dir string

func (d Dir) path(name string) string { return filepath.Join(string(d), name) }

func (d Dir) open(name string, flag int) (File, error) {
	f, err := os.OpenFile(d.path(name), flag, 0o600)
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Create implements FS.
func (d Dir) Create(name string) (File, error) {
	f, err := d.open(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC|unix.O_NOFOLLOW)
	if err == nil {
		d.handOver(name)
	}
	return f, err
}

// Open implements FS.
func (d Dir) Open(name string) (File, error) { return d.open(name, os.O_RDONLY) }

// Reopen implements FS.
func (d Dir) Reopen(name string) (File, error) { return d.open(name, os.O_RDWR|unix.O_NOFOLLOW) }

// Remove implements FS.
func (d Dir) Remove(name string) error { return os.Remove(d.path(name)) }

// Rename implements FS.
func (d Dir) Rename(from, to string) error { return os.Rename(d.path(from), d.path(to)) }

// List implements FS.
func (d Dir) List() (map[string]int64, error) {
	entries, err := os.ReadDir(string(d))
	if err != nil {
		return nil, err
	}
	sizes := make(map[string]int64, len(entries))
	for _, entry := range entries {
		switch info, err := entry.Info(); {
		case errors.Is(err, fs.ErrNotExist): // removed meanwhile
		case err != nil:
			return nil, err
		case info.Mode().IsRegular():
			sizes[entry.Name()] = info.Size()
		}
	}
	return sizes, nil
}

// SyncDir implements FS.
func (d Dir) SyncDir() error {
	f, err := os.Open(string(d))
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Free implements FS.
func (d Dir) Free() (int64, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(string(d), &stat); err != nil {
		return 0, fmt.Errorf("statfs %s: %w", d, err)
	}
	return int64(stat.Bavail) * int64(stat.Bsize), nil //nolint:unconvert // the types differ by system
}

// Lock implements FS.
func (d Dir) Lock(name string) (io.Closer, error) {
	lock := flock.New(d.path(name), flock.SetPermissions(0o600))
	switch got, err := lock.TryLock(); {
	case err != nil:
		return nil, err
	case !got:
		return nil, ErrLocked
	}
	d.handOver(name)
	return lock, nil
}

// Exhausted reports whether err is about the process's resources, and so says
// nothing about the file or the disk.
func Exhausted(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ENOMEM)
}

// Full reports whether err says that the volume has no room.
func Full(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// Missing reports whether err says that there is no such file.
func Missing(err error) bool { return errors.Is(err, fs.ErrNotExist) }

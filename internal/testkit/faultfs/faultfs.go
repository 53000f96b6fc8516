// Package faultfs is a vfs.FS in memory that can fail any call, and can show
// what a crash at any moment would leave behind.
package faultfs

import (
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/psyncd/psyncd/internal/vfs"
)

// Op is a method of vfs.FS or vfs.File. Closing never fails.
type Op string

// The calls that a Hook sees.
const (
	Create  Op = "create"
	Open    Op = "open"
	Remove  Op = "remove"
	Rename  Op = "rename"
	List    Op = "list"
	SyncDir Op = "syncdir"
	Free    Op = "free"
	Lock    Op = "lock"
	Read    Op = "read"
	Write   Op = "write"
	Sync    Op = "sync"
)

// Call is one step of the file layer. Name is empty for the folder itself.
type Call struct {
	Op   Op
	Name string
}

// Hook runs before each call, with no lock held, and fails it by returning an
// error. A failed Sync drops the file's dirty pages as Linux does: they stay
// readable while cached, never reach the disk, and the next Sync succeeds.
type Hook func(Call) error

// ErrShort, from a Hook, has a Write store half of what it would add to the
// file, and then fail for lack of room.
var ErrShort = fmt.Errorf("%w: %w", io.ErrShortWrite, syscall.ENOSPC)

// FS is one folder on a volume of its own.
type FS struct {
	mu       sync.Mutex
	hook     Hook
	capacity int64
	locked   bool
	handles  int

	// names is what programs see: durable, with pending applied.
	names, durable map[string]*inode
	pending        []relink
}

// relink is an atomic change of the folder. Either name may be empty.
type relink struct {
	from, to string
	file     *inode
}

func (r relink) apply(names map[string]*inode) {
	if names[r.from] == r.file {
		delete(names, r.from)
	}
	if r.to != "" {
		names[r.to] = r.file
	}
}

// New returns an empty folder on a large volume.
func New() *FS {
	return &FS{capacity: 1 << 40, names: map[string]*inode{}, durable: map[string]*inode{}}
}

// SetHook replaces the Hook; nil mends the disk.
func (d *FS) SetHook(hook Hook) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

// SetCapacity sets the volume's size. Writes past it are cut short with ENOSPC.
func (d *FS) SetCapacity(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.capacity = bytes
}

// Handles counts the open files.
func (d *FS) Handles() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.handles
}

// Used is the size of all files.
func (d *FS) Used() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.used()
}

func (d *FS) used() (size int64) {
	for _, file := range d.names {
		size += int64(len(file.cached))
	}
	return size
}

// Files returns a copy of every file, unseen by the Hook.
func (d *FS) Files() map[string][]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	files := map[string][]byte{}
	for name, file := range d.names {
		files[name] = slices.Clone(file.cached)
	}
	return files
}

// Put durably sets a file's bytes, also for those who have it open, unseen by the Hook.
func (d *FS) Put(name string, data []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.names[name] == nil {
		d.names[name] = new(inode)
		d.durable[name] = d.names[name]
	}
	*d.names[name] = inode{cached: slices.Clone(data), disk: slices.Clone(data), changes: d.names[name].changes + 1}
}

// do runs a call under the lock, with the Hook's verdict.
func (d *FS) do(op Op, name string, call func(fault error) error) error {
	d.mu.Lock()
	hook := d.hook
	d.mu.Unlock()
	var fault error
	if hook != nil {
		fault = hook(Call{op, name})
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := call(fault); err != nil {
		return &fs.PathError{Op: string(op), Path: name, Err: err}
	}
	return nil
}

// try is do for calls that have no effect when they fail.
func (d *FS) try(op Op, name string, call func() error) error {
	return d.do(op, name, func(fault error) error {
		if fault != nil {
			return fault
		}
		return call()
	})
}

func (d *FS) relink(from, to string, file *inode) error {
	if file == nil {
		return syscall.ENOENT
	}
	r := relink{from, to, file}
	r.apply(d.names)
	d.pending = append(d.pending, r)
	return nil
}

// Create implements vfs.FS.
func (d *FS) Create(name string) (f vfs.File, err error) {
	err = d.try(Create, name, func() error {
		file := d.names[name]
		if file == nil {
			file = new(inode)
			f = d.newHandle(name, file, true)
			return d.relink("", name, file)
		}
		file.change(change{truncate: true})
		f = d.newHandle(name, file, true)
		return nil
	})
	return f, err
}

// Open implements vfs.FS.
func (d *FS) Open(name string) (vfs.File, error) { return d.open(name, false) }

// Reopen implements vfs.FS. A Hook sees it as Open.
func (d *FS) Reopen(name string) (vfs.File, error) { return d.open(name, true) }

func (d *FS) open(name string, writable bool) (f vfs.File, err error) {
	err = d.try(Open, name, func() error {
		if d.names[name] == nil {
			return syscall.ENOENT
		}
		f = d.newHandle(name, d.names[name], writable)
		return nil
	})
	return f, err
}

// Remove implements vfs.FS.
func (d *FS) Remove(name string) error {
	return d.try(Remove, name, func() error { return d.relink(name, "", d.names[name]) })
}

// Rename implements vfs.FS.
func (d *FS) Rename(from, to string) error {
	return d.try(Rename, to, func() error { return d.relink(from, to, d.names[from]) })
}

// List implements vfs.FS.
func (d *FS) List() (sizes map[string]int64, err error) {
	err = d.try(List, "", func() error {
		sizes = map[string]int64{}
		for name, file := range d.names {
			sizes[name] = int64(len(file.cached))
		}
		return nil
	})
	return sizes, err
}

// SyncDir implements vfs.FS.
func (d *FS) SyncDir() error {
	return d.try(SyncDir, "", func() error {
		d.durable, d.pending = maps.Clone(d.names), nil
		return nil
	})
}

// Free implements vfs.FS.
func (d *FS) Free() (free int64, err error) {
	err = d.try(Free, "", func() error {
		free = max(0, d.capacity-d.used())
		return nil
	})
	return free, err
}

// Lock implements vfs.FS.
func (d *FS) Lock(name string) (io.Closer, error) {
	err := d.try(Lock, name, func() error {
		if d.locked {
			return vfs.ErrLocked
		}
		d.locked = true
		return nil
	})
	if err != nil {
		return nil, err
	}
	return lock{d}, nil
}

type lock struct{ d *FS }

func (l lock) Close() error {
	l.d.mu.Lock()
	defer l.d.mu.Unlock()
	l.d.locked = false
	return nil
}

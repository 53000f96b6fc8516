package faultfs

import (
	"errors"
	"io"
	"io/fs"
	"slices"
	"syscall"

	"github.com/psyncd/psyncd/internal/vfs"
)

// inode is a file as programs see it, as the disk has it, and the changes on their way there.
type inode struct {
	cached, disk []byte
	dirty        []change
	changes      int64
}

// change is a write, whose data is never modified, or a truncation to nothing.
type change struct {
	at       int
	data     []byte
	truncate bool
}

func (c change) apply(file []byte) []byte {
	if c.truncate {
		return nil
	}
	file = resize(file, max(len(file), c.at+len(c.data)))
	copy(file[c.at:], c.data)
	return file
}

func resize(file []byte, size int) []byte {
	if size <= len(file) {
		return file[:size]
	}
	return append(file, make([]byte, size-len(file))...)
}

func (n *inode) change(c change) {
	n.cached, n.dirty = c.apply(n.cached), append(n.dirty, c)
	n.changes++
}

// writeBack returns disk with all that is dirty.
func (n *inode) writeBack(disk []byte) []byte {
	for _, c := range n.dirty {
		disk = c.apply(disk)
	}
	return resize(disk, len(n.cached))
}

// uncache forgets the pages that a failed fsync has marked clean.
func (n *inode) uncache() { n.cached = n.writeBack(slices.Clone(n.disk)) }

// DropCaches has reads show what failed fsyncs have lost.
func (d *FS) DropCaches() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, file := range d.names {
		file.uncache()
	}
}

type handle struct {
	d                *FS
	name             string
	file             *inode
	writable, closed bool
}

func (d *FS) newHandle(name string, file *inode, writable bool) *handle {
	d.handles++
	return &handle{d: d, name: name, file: file, writable: writable}
}

func (h *handle) ReadAt(p []byte, at int64) (n int, err error) {
	err = h.d.try(Read, h.name, func() error {
		switch {
		case h.closed:
			return fs.ErrClosed
		case at < 0:
			return syscall.EINVAL
		}
		n = copy(p, h.file.cached[min(at, int64(len(h.file.cached))):])
		return nil
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (h *handle) WriteAt(p []byte, at int64) (n int, err error) {
	err = h.d.do(Write, h.name, func(fault error) error {
		held := max(0, len(h.file.cached)-int(at)) // overwriting needs no room
		switch room := max(0, h.d.capacity-h.d.used()); {
		case h.closed || !h.writable:
			return syscall.EBADF
		case errors.Is(fault, ErrShort) && len(p) > held:
			n = held + (len(p)-held)/2
		case fault != nil:
			return fault
		case int64(len(p)-held) > room:
			n, fault = held+int(room), syscall.ENOSPC
		default:
			n = len(p)
		}
		if n > 0 {
			h.file.change(change{at: int(at), data: slices.Clone(p[:n])})
		}
		return fault
	})
	return n, err
}

func (h *handle) Sync() error {
	return h.d.do(Sync, h.name, func(fault error) error {
		if h.closed {
			return fs.ErrClosed
		}
		if fault == nil {
			h.file.disk = h.file.writeBack(h.file.disk)
		}
		h.file.dirty = nil
		return fault
	})
}

// Version serves vfs.VersionOf.
func (h *handle) Version() vfs.Version {
	h.d.mu.Lock()
	defer h.d.mu.Unlock()
	return vfs.Version{File: 1, Changed: h.file.changes}
}

// Uncache serves vfs.Uncached.
func (h *handle) Uncache() {
	h.d.mu.Lock()
	defer h.d.mu.Unlock()
	h.file.uncache()
}

func (h *handle) Close() error {
	h.d.mu.Lock()
	defer h.d.mu.Unlock()
	if h.closed {
		return fs.ErrClosed
	}
	h.closed = true
	h.d.handles--
	return nil
}

// Package faultdisk makes the disk of another process slow, hung or unreadable.
//
// The process is unchanged and uses a real folder. Linux 5.5 or later hands its
// file calls to this package (a seccomp notification), which lets them go on,
// holds them or fails them. That takes no privilege and no mount, and kill -9
// ends a call that hangs. Other systems run the process on a sound disk.
//
// It sees reads and writes at an offset, sendfile, fsyncs, renames and unlinks.
// Plain read and write calls are mostly for sockets, and pass unseen.
package faultdisk

import (
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Calls is a set of kinds of file calls.
type Calls int

// The kinds of calls.
const (
	Reads Calls = 1 << iota
	// Writes includes renames and unlinks.
	Writes
	Syncs
	All = Reads | Writes | Syncs
)

// Disk is one folder, as the processes that Start has started see it. It has one fault at a time.
type Disk struct {
	dir  string
	hits atomic.Int64

	mu    sync.Mutex
	fault *fault // nil while the disk is sound
}

type fault struct {
	calls Calls
	// Calls fail with errno if it is set. Otherwise they wait for delay, or until the end if that is 0.
	errno syscall.Errno
	delay time.Duration
	ended chan struct{}
}

// New returns a sound disk. The folder must exist by the time of Start.
func New(dir string) *Disk { return &Disk{dir: dir} }

// Slow delays each of those calls.
func (d *Disk) Slow(calls Calls, delay time.Duration) { d.set(&fault{calls: calls, delay: delay}) }

// Hang holds those calls until Heal.
func (d *Disk) Hang(calls Calls) { d.set(&fault{calls: calls}) }

// Fail answers those calls with an I/O error. The files stay as they are.
func (d *Disk) Fail(calls Calls) { d.set(&fault{calls: calls, errno: syscall.EIO}) }

// Heal ends the fault, and lets the calls that it holds go on.
func (d *Disk) Heal() { d.set(nil) }

// Hits counts the calls that have met a fault.
func (d *Disk) Hits() int64 { return d.hits.Load() }

func (d *Disk) set(next *fault) {
	if next != nil {
		next.ended = make(chan struct{})
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fault != nil {
		close(d.fault.ended)
	}
	d.fault = next
}

// faultFor returns the fault that applies to a kind of call, or nil.
func (d *Disk) faultFor(kind Calls) *fault {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fault == nil || d.fault.calls&kind == 0 {
		return nil
	}
	return d.fault
}

// suffer waits as long as the fault holds a call, and returns the call's error or 0.
func (f *fault) suffer() syscall.Errno {
	if f.errno != 0 {
		return f.errno
	}
	var over <-chan time.Time
	if f.delay > 0 {
		over = time.After(f.delay)
	}
	select {
	case <-over:
	case <-f.ended:
	}
	return 0
}

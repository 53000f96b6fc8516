package main

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A poller tells which descriptors are ready, by level.
type poller struct {
	fd     int
	events [256]unix.EpollEvent
	ready  []int
	coarse bool // the kernel lacks epoll_pwait2, so waits are whole milliseconds
}

func newPoller() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	return &poller{fd: fd}, err
}

func (p *poller) add(fd int) error {
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)})
}

func (p *poller) watchWrites(fd int, on bool) error {
	event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}
	if on {
		event.Events |= unix.EPOLLOUT
	}
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_MOD, fd, &event)
}

func (p *poller) remove(fd int) { _ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, fd, nil) }

func (p *poller) close() { _ = unix.Close(p.fd) }

// wait is a raw system call, so that the runtime does not hand the only
// processor to another thread and back around each sleep.
func (p *poller) wait(d time.Duration) ([]int, error) {
	var n uintptr
	var errno unix.Errno
	if p.coarse {
		n, _, errno = unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.fd),
			uintptr(unsafe.Pointer(&p.events)), uintptr(len(p.events)), uintptr(d.Milliseconds()), 0, 0)
	} else {
		timeout := unix.NsecToTimespec(int64(d))
		n, _, errno = unix.RawSyscall6(unix.SYS_EPOLL_PWAIT2, uintptr(p.fd),
			uintptr(unsafe.Pointer(&p.events)), uintptr(len(p.events)), uintptr(unsafe.Pointer(&timeout)), 0, 0)
	}
	switch {
	case errno == unix.EINTR:
		return nil, nil
	case errno == unix.ENOSYS && !p.coarse:
		p.coarse = true
		return nil, nil
	case errno != 0:
		return nil, errno
	}
	p.ready = p.ready[:0]
	for _, event := range p.events[:n] {
		p.ready = append(p.ready, int(event.Fd))
	}
	return p.ready, nil
}

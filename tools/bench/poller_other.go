//go:build !linux

package main

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// A poller tells which descriptors are ready, by level.
type poller struct {
	fds   []unix.PollFd
	ready []int
}

func newPoller() (*poller, error) { return &poller{}, nil }

func (p *poller) add(fd int) error {
	p.fds = append(p.fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	return nil
}

func (p *poller) watchWrites(fd int, on bool) error {
	i := slices.IndexFunc(p.fds, func(f unix.PollFd) bool { return int(f.Fd) == fd })
	p.fds[i].Events = unix.POLLIN
	if on {
		p.fds[i].Events |= unix.POLLOUT
	}
	return nil
}

func (p *poller) remove(fd int) {
	p.fds = slices.DeleteFunc(p.fds, func(f unix.PollFd) bool { return int(f.Fd) == fd })
}

func (p *poller) close() {}

// wait rounds down to whole milliseconds, so a paced load spins.
func (p *poller) wait(d time.Duration) ([]int, error) {
	if _, err := unix.Poll(p.fds, int(d.Milliseconds())); errors.Is(err, unix.EINTR) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	p.ready = p.ready[:0]
	for _, f := range p.fds {
		if f.Revents != 0 {
			p.ready = append(p.ready, int(f.Fd))
		}
	}
	return p.ready, nil
}

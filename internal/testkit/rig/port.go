package rig

import (
	"math/rand/v2"
	"net"
	"strconv"
	"syscall"
)

// Ports come from below every system's ephemeral range, so that no outgoing
// connection takes one while its server restarts. Cluster bus ports lie above them.
const (
	firstPort = 12000
	portCount = 10000
	busOffset = 10000
)

// Port reserves a free loopback port until t ends, against other tests and other processes.
func Port(t T) int {
	t.Helper()
	return reserve(t, 0)
}

// Addr reserves a port and returns its HOST:PORT.
func Addr(t T) string {
	t.Helper()
	return loopback(Port(t))
}

func loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

// reserve returns a port p such that p+o is held for each offset o.
func reserve(t T, offsets ...int) int {
	t.Helper()
search:
	for range portCount {
		port := firstPort + rand.IntN(portCount)
		for _, offset := range offsets {
			if !lease(t, port+offset) {
				continue search
			}
		}
		return port
	}
	t.Fatalf("no free loopback port in %d-%d", firstPort, firstPort+portCount-1)
	return 0
}

// lease holds the UDP port of the same number: a lock that all processes see
// and that the kernel releases however its holder ends.
func lease(t T, port int) bool {
	lock, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port})
	if err != nil {
		return false
	}
	if !bindable(port) {
		_ = lock.Close()
		return false
	}
	t.Cleanup(func() { _ = lock.Close() })
	return true
}

func bindable(port int) bool {
	// A child forked now would keep the probe, and so the port, until it execs.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return false
	}
	defer func() { _ = syscall.Close(fd) }()
	return syscall.Bind(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}}) == nil
}

package fleet

import (
	"errors"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

const longestName = 255

var (
	hostName  = regexp.MustCompile(`^[A-Za-z0-9._:%-]+$`)
	plainWord = regexp.MustCompile(`^[^\x00-\x20\x7f]+$`)
)

// IsHost reports whether text can be a host's name or IP address.
func IsHost(text string) bool { return len(text) <= longestName && hostName.MatchString(text) }

// isWord reports whether text can stand in a Sentinel's event, whose fields are split at spaces.
func isWord(text string) bool { return len(text) <= longestName && plainWord.MatchString(text) }

// cleanAddr returns the one spelling of a HOST:PORT.
func cleanAddr(addr string) (string, error) {
	host, portText, err := net.SplitHostPort(addr)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil || port == 0 || !IsHost(host) {
		return "", errors.New("want HOST:PORT, with an IPv6 address in brackets")
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		host = ip.Unmap().String()
	}
	return net.JoinHostPort(host, strconv.FormatUint(port, 10)), nil
}

func hostOf(addr net.Addr) string {
	host, _, _ := net.SplitHostPort(addr.String())
	return host
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || (err == nil && ip.IsLoopback())
}

// farHost returns the host of one end of a connection, or nothing if both ends are on one machine.
func farHost(end, other net.Addr) string {
	if host := hostOf(end); !isLoopback(host) && host != hostOf(other) {
		return host
	}
	return ""
}

// onHost moves a loopback address to host, if there is one. On another machine it
// would lead to some other server.
func onHost(addr, host string) string {
	if old, port, _ := net.SplitHostPort(addr); host != "" && isLoopback(old) {
		return net.JoinHostPort(host, port)
	}
	return addr
}

// AddrFor returns addr as the client at the other end of conn can dial it.
func AddrFor(conn net.Conn, addr string) (host, port string) {
	host, port, _ = net.SplitHostPort(onHost(addr, farHost(conn.LocalAddr(), conn.RemoteAddr())))
	return host, port
}

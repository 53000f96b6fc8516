package config

import (
	"errors"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

const loopback = "127.0.0.1"

var (
	hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)
	digits   = regexp.MustCompile(`^\d+$`)
)

// splitAddress reads "host:port", "[v6]:port", "host port", a host alone, or a
// port alone, which is on loopback. A part that was left out is empty.
func splitAddress(text string) (host, port string, err error) {
	switch fields := strings.Fields(text); {
	case len(fields) == 2:
		host, port = strings.TrimSuffix(fields[0], ":"), fields[1]
		if _, err := netip.ParseAddr(fields[0]); err == nil {
			host = fields[0]
		}
	case len(fields) != 1:
		return "", "", errors.New("want one HOST:PORT")
	case digits.MatchString(fields[0]):
		host, port = loopback, fields[0]
	case !strings.Contains(text, ":") || strings.HasSuffix(fields[0], "]"):
		host = fields[0]
	default:
		if host, port, err = net.SplitHostPort(fields[0]); err != nil || port == "" {
			return "", "", errors.New("want HOST:PORT, with an IPv6 address in brackets as in [::1]:6379")
		}
	}
	if port != "" {
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil {
			return "", "", errors.New("the port must be a number up to 65535")
		}
		port = strconv.FormatUint(n, 10)
	}
	if host == "" || host == "*" {
		return "", port, nil
	}
	host, err = parseHost(host)
	return host, port, err
}

func parseHost(host string) (string, error) {
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	if _, err := netip.ParseAddr(host); (err != nil && !hostName.MatchString(host)) || strings.ContainsAny(host, " \t\r\n") {
		return "", errors.New("the host is neither a name nor an IP address")
	}
	return host, nil
}

// dialAddress returns the HOST:PORT of a server. Without a defaultPort, one must be given.
func dialAddress(text, defaultPort string) (string, error) {
	host, port, err := splitAddress(text)
	if err != nil {
		return "", err
	}
	if host == "" {
		host = loopback
	}
	if port == "" {
		port = defaultPort
	}
	if port == "" || port == "0" {
		return "", errors.New("want HOST:PORT with a port from 1 to 65535")
	}
	return net.JoinHostPort(host, port), nil
}

// listenAddress resolves a name here, so that the address that is checked for
// being on loopback is the one that is bound.
func listenAddress(text string) (*net.TCPAddr, error) {
	host, port, err := splitAddress(text)
	if err != nil {
		return nil, err
	}
	if port == "" {
		return nil, errors.New("want HOST:PORT; the port is missing")
	}
	addr, err := net.ResolveTCPAddr("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, errors.New("the host name does not resolve")
	}
	return addr, nil
}

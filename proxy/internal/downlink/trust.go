package downlink

import (
	"net"
	"net/netip"
	"slices"
	"strconv"
)

// Trust says which replicas psyncd may dial, send credentials to, take snapshots
// from and send applications to, beyond those that are trusted anyway.
type Trust struct {
	Users []string
	// Networks are those in which a trusted replica's announced address is believed.
	Networks []netip.Prefix
}

// addressOf returns where a peer may be dialled, or "" if it is not trusted. Its
// word for its own address counts only within Networks, so that no login can
// have psyncd send a password elsewhere.
func (t Trust) addressOf(r Request) string {
	if r.Offer.Port == 0 || !r.Privileged && !slices.Contains(t.Users, r.User) {
		return ""
	}
	host, _, _ := net.SplitHostPort(r.Conn.RemoteAddr().String())
	if announced, err := netip.ParseAddr(r.Offer.IP); err == nil &&
		slices.ContainsFunc(t.Networks, func(network netip.Prefix) bool { return network.Contains(announced.Unmap()) }) {
		host = announced.String()
	}
	return net.JoinHostPort(host, strconv.Itoa(r.Offer.Port))
}

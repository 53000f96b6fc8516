package config

import (
	"net/netip"
	"strings"
)

// trust sorts the entries of --trust-replicas into users and networks.
func (p *parser) trust(s List) (users []string, networks []netip.Prefix) {
	for entry := range strings.SplitSeq(strings.Join(s.values, ","), ",") {
		entry = strings.TrimSpace(entry)
		if addr, err := netip.ParseAddr(entry); err == nil {
			entry = netip.PrefixFrom(addr, addr.BitLen()).String()
		}
		switch network, err := netip.ParsePrefix(entry); {
		case err == nil:
			networks = append(networks, network.Masked())
		case strings.ContainsAny(entry, "/:"):
			p.failf(Text(s), "an entry is a user's name, or a network such as 10.0.0.0/8")
		case entry != "":
			users = append(users, entry)
		}
	}
	return users, networks
}

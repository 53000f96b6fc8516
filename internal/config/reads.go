package config

import (
	"fmt"
	"net"
	"strings"
	"unicode"
)

// Reads is how applications find the replicas that are current.
type Reads struct {
	// SentinelListen and ReadListen are nil when off.
	SentinelListen, ReadListen *net.TCPAddr
	// SentinelName is empty unless it was given or the upstream has one.
	SentinelName string
	ReadFallback bool
}

func (p *parser) reads(f *Flags, upstream Upstream) Reads {
	r := Reads{
		SentinelListen: p.listenerOrOff(f.SentinelListen), ReadListen: p.listenerOrOff(f.ReadListen),
		SentinelName: upstream.MasterName, ReadFallback: p.oneOf(f.ReadFallback, "none", "origin") == "origin",
	}
	if f.SentinelName.given() {
		r.SentinelName = f.SentinelName.trimmed()
		if len(r.SentinelName) > 255 || strings.ContainsFunc(r.SentinelName, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }) {
			p.failf(f.SentinelName, "a master's name is one word of at most 255 bytes")
		}
	}
	if r.ReadFallback && r.ReadListen == nil {
		p.warnf(f.ReadFallback, "unused without --read-listen")
	}
	return r
}

// checkReadExposure is checkExposure's part for these listeners.
func (c *Config) checkReadExposure(a Access) error {
	if offLoopback(c.SentinelListen) && !a.Users.Required() {
		return fmt.Errorf("%s: anyone who can reach %s would learn where the data is; set --requirepass, --user or "+
			"--tls-client-ca, or pass --allow-unauthenticated if that is meant", c.resolved.SentinelListen.where, c.SentinelListen)
	}
	// Applications log in to the replicas, so psyncd's own users do not guard this listener.
	if offLoopback(c.ReadListen) && a.Password == "" {
		return fmt.Errorf("%s: anyone who can reach %s would be passed to copies of an upstream that has no password; set one there, "+
			"on the replicas and in --upstream-password, set --tls-client-ca, or pass --allow-unauthenticated if that is meant",
			c.resolved.ReadListen.where, c.ReadListen)
	}
	return nil
}

// ReplicasGuardReads reports whether only the replicas' passwords keep strangers from the read listener.
func (c *Config) ReplicasGuardReads() bool {
	return offLoopback(c.ReadListen) && !c.AllowUnauthenticated && !c.Access.checksCertificates()
}

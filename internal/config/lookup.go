package config

import (
	"net"
	"slices"
)

// Given reports whether the flags or the environment set anything.
func Given(flags Flags, environ []string) bool {
	all := flags.settings()
	applyEnv(all, environ)
	return slices.ContainsFunc(all, (*setting).given)
}

// HTTPAddress returns the HTTP listener that a configuration file names,
// without reading its secrets. It is nil if that is off.
func HTTPAddress(file string) (*net.TCPAddr, error) {
	var f Flags
	if err := applyFile(f.settings(), expandHome(file)); err != nil {
		return nil, err
	}
	var p parser
	addr := p.listenerOrOff(f.HTTP)
	if len(p.errs) > 0 {
		return nil, p.errs[0]
	}
	return addr, nil
}

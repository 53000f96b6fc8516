// Package e2e tests the psyncd binary from outside, between real servers.
package e2e

import (
	"flag"
	"runtime"
	"strconv"
	"testing"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for Redis's one-second timers, so more fit than there are cores.
	_ = flag.Set("test.parallel", strconv.Itoa(max(6, runtime.GOMAXPROCS(0))))
	flag.Parse()
	// They all need servers.
	if !testing.Short() {
		m.Run()
	}
}

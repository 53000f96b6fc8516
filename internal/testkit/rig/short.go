package rig

import "flag"

// NeedsPrograms leaves a test out of "go test -short", which runs on a machine that
// has only Go. Looking for a server does so by itself. Without -short it does nothing,
// so a missing program still fails the test.
func NeedsPrograms(t T) {
	t.Helper()
	short := flag.Lookup("test.short")
	if test, ok := t.(interface{ Skip(...any) }); ok && short != nil && short.Value.String() == "true" {
		test.Skip("-short leaves out what needs a server, a browser or promtool")
	}
}

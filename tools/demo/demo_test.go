package main

import (
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestDemoTellsItsStory(t *testing.T) {
	rig.NeedsPrograms(t)
	var out strings.Builder
	if !run(t.Context(), &out, false) {
		t.Fatalf("the demo failed:\n%s", &out)
	}
	for _, want := range []string{`"name 42"`, "Successful partial resynchronization", "too far behind", "[3 3 0]", "origin: sync_full:1\n", "psyncd: sync_full:3 sync_partial_ok:1\n"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

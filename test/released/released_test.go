// Package released holds psyncd to what it has released. Each file in testdata
// lists one fact a line. A fact may be added, but none may go or change.
//
// At a release, "go test ./test/released -release" adds the new facts to the lists.
package released

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var release = flag.Bool("release", false, "add today's facts to the lists of what was released")

// hold fails for each released fact that is not among the present ones.
func hold(t *testing.T, list string, present []string) {
	t.Helper()
	promised := read(t, list)
	if len(promised) == 0 && !*release {
		t.Fatalf("%s lists nothing", path(list))
	}
	for _, fact := range promised {
		if !slices.Contains(present, fact) {
			t.Errorf("this was released, and has gone or changed: %s", fact)
		}
	}
	if *release && !t.Failed() {
		facts := slices.Compact(slices.Sorted(slices.Values(present)))
		must(t, os.WriteFile(path(list), []byte(strings.Join(facts, "\n")+"\n"), 0o600))
	}
}

func path(list string) string { return filepath.Join("testdata", list+".txt") }

func read(t *testing.T, list string) []string {
	t.Helper()
	text, err := os.ReadFile(path(list))
	must(t, err)
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

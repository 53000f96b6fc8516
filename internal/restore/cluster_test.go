package restore

import (
	"errors"
	"strings"
	"testing"
)

func TestAOFLeavesOutHarmlessClusterCommandsAndStopsAtOthers(t *testing.T) {
	file := scratchFile(t)
	before := resp("set a 1", "CLUSTER SETSLOT 5 NODE x", "CLUSTER SYNCSLOTS FINISH STATE success")
	want := resp("SELECT 4", "set a 1")
	for _, unit := range []string{resp("TRIMSLOTS RANGES 1 5 5"), resp("MULTI", "set b 1", "cluster flushslot 5", "EXEC"), resp("CLUSTER NOVEL")} {
		if got, end, err := aofOf(t, file, before+unit[:len(unit)-1], 3); got != want || int(end) != len(before) || err != nil {
			t.Errorf("short of the end of %q: %q to %d, %v", unit, got, end, err)
		}
		var barrier *barrierError
		if _, _, err := aofOf(t, file, before+unit, 3); !errors.As(err, &barrier) || int(barrier.before) != len(before) {
			t.Errorf("past %q: %v", unit, err)
		}
	}
}

func TestKeyPatternsFindTheCommandThatDeletedTheirSlot(t *testing.T) {
	// CLUSTER KEYSLOT gives 3300 for b, 12182 for foo and 8363 for foo{}{bar}.
	commands := []string{
		"TRIMSLOTS RANGES 2 0 10 3300 3301", "CLUSTER FLUSHSLOT 12182", "CLUSTER FLUSHSLOT 8363 ASYNC",
		"CLUSTER SETSLOT 3300 STABLE", "SFLUSH 0 16383",
	}
	for pattern, want := range map[string]string{
		"b":          "TRIMSLOTS RANGES,SFLUSH 0",
		`x\*{b}:*`:   "TRIMSLOTS RANGES,SFLUSH 0",
		"foo":        "CLUSTER FLUSHSLOT,SFLUSH 0",
		"foo{}{bar}": "CLUSTER FLUSHSLOT,SFLUSH 0",
		"SETSLOT":    "SFLUSH 0",
		"?{b}":       "TRIMSLOTS RANGES,CLUSTER FLUSHSLOT,CLUSTER FLUSHSLOT,SFLUSH 0",
	} {
		glob, err := ParseGlob(pattern)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		l := &lister{LogOptions: LogOptions{Keys: []*Glob{glob}, DB: new(1), MaxBytes: 16, MaxArgs: 1}, lastStart: 1 << 20, emit: func(c *Command) error {
			got = append(got, c.Name+" "+string(c.Args[0].Head))
			return nil
		}}
		if err := atEnd(l.list(&stream{ctx: t.Context(), src: &pieces{resp(commands...), 5}}, 0)); err != nil || strings.Join(got, ",") != want {
			t.Errorf("%s lists %q, %v; want %s", pattern, got, err, want)
		}
	}
}

package snapshots

import (
	"testing"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

func TestWhoReadsWhoseFormat(t *testing.T) {
	for _, c := range []struct {
		reader, writer string
		want           bool
	}{
		{"redis 7.0.15", "redis 6.2.16", true},
		{"redis 5.0.14", "redis 6.2.16", true},
		{"redis 7.0.15", "redis 7.2.6", false},
		{"redis 7.2.6", "valkey 8.1.7", true},
		{"redis 7.4.1", "redis 8.4.0", true},
		{"redis 8.4.0", "redis 8.6.2", false},
		{"redis 8.6.2", "redis 9.0.0", false},
		{"redis 9.0.0", "valkey 9.0.0", false},
		{"valkey 9.0.0", "valkey 9.1.0", true},
		{"valkey 9.1.0", "redis 7.2.6", true},
		{"valkey 9.1.0", "redis 7.4.1", false},
		{"valkey 8.1.7", "valkey 9.0.0", false},
		{"", "redis 7.0.15", false},
		{"redis 7.0.15", "", false},
	} {
		if got := formatOf(c.reader).reads(formatOf(c.writer)); got != c.want {
			t.Errorf("%q reads %q: %t", c.reader, c.writer, got)
		}
	}
	if parseFormat("REDIS0010") != formatOf("redis 7.0.15") || parseFormat("VALKEY080") != formatOf("valkey 9.1.0") {
		t.Error("a magic is not its server's format")
	}
}

func TestKeysMayDifferOnlyByTheStreamBetween(t *testing.T) {
	count := func(offset replstream.Offset, keys map[string]int64) replstream.Vitals {
		v := replstream.Vitals{Keys: keys, Volatile: 50}
		v.Offset, v.Server = offset, "redis 7.0.15"
		return v
	}
	origin := count(1000, map[string]int64{"db0": 100})
	for name, c := range map[string]struct {
		replica replstream.Vitals
		fit     bool
	}{
		"the same":           {count(1000, map[string]int64{"db0": 100}), true},
		"one short":          {count(1000, map[string]int64{"db0": 99}), false},
		"in another db":      {count(1000, map[string]int64{"db1": 100}), false},
		"a few writes later": {count(1060, map[string]int64{"db0": 90}), true},
		"more than those":    {count(1060, map[string]int64{"db0": 111}), false},
	} {
		if err := miscount(c.replica, origin); (err == nil) != c.fit {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestRestGrowsUntilSomebodyJoins(t *testing.T) {
	state := backlog.State{Snapshot: new(backlog.Snapshot), Budget: 1 << 30}
	var r rest
	now := time.Now()
	for _, want := range []int{3, 6, 12, 24, 48, 96, 192, 384, 600, 600} {
		r.begin(now, time.Second, AheadOfNeed, 0)
		if now = now.Add(time.Duration(want) * time.Second); r.over(now.Add(-1), state, 0) || !r.over(now, state, 0) {
			t.Fatalf("it rests for %s, want %d s", r.span, want)
		}
	}
	r.begin(now, time.Second, AheadOfNeed, 0)
	if !r.over(now.Add(3*time.Second), state, 1) {
		t.Error("it rests on although a replica has joined")
	}
	if state.End = 1<<29 + 1; !r.over(now, state, 0) {
		t.Error("it rests on although the budget is running out")
	}
}

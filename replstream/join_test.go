package replstream

import (
	"bytes"
	"slices"
	"testing"
)

func TestFirstBoundaryFromEveryByte(t *testing.T) {
	command := func(words ...string) string { return string(AppendRequest(nil, words...)) }
	posing := "\r\n" + command("SELECT", "9") + command("FLUSHALL")
	var stream []byte
	boundaries := []int{0}
	for _, unit := range []string{
		command("SET", "k", posing),
		command("MULTI") + command("INCR", "a") + command("SELECT", "3") + command("INCR", "b") + command("exec"),
		command("MSET", "a", posing, "*1", "PING"),
		command("multi") + command("DEL", "") + command("EXEC"),
		command("PING"),
	} {
		stream = append(stream, unit...)
		boundaries = append(boundaries, len(stream))
	}
	// Nothing can tell a piece that begins at this very byte from a PING.
	lookalike := bytes.Index(stream, []byte(command("PING")))
	for from := range len(stream) + 1 {
		next, _ := slices.BinarySearch(boundaries, from)
		want := boundaries[next:min(next+2, len(boundaries))]
		if want[0] == from {
			want = want[:1]
		}
		if got := from + FirstBoundary(stream[from:]); !slices.Contains(want, got) && from != lookalike {
			t.Errorf("from byte %d it found %d, want one of %d", from, got, want)
		}
	}
}

func TestAssumeYieldsToASelect(t *testing.T) {
	s := NewScanner(UnknownDB)
	if _, err := s.Scan(AppendRequest(AppendRequest(nil, "MULTI"), "SELECT", "3")); err != nil {
		t.Fatal(err)
	}
	s.Assume(5)
	before := s.DB()
	if _, err := s.Scan(AppendRequest(nil, "EXEC")); err != nil || before != 5 || s.DB() != 3 {
		t.Errorf("the database went from %d to %d (%v), want 5 and 3", before, s.DB(), err)
	}
}

func TestVitalsCountOnlyFailuresThatChangeData(t *testing.T) {
	v := parseVitals("run_id:abc\r\nevicted_keys:2\r\nexpired_keys:9\r\ntotal_error_replies:50\r\nunexpected_error_replies:4\r\n" +
		"cmdstat_cluster|setslot:calls=3,usec=1,rejected_calls=0,failed_calls=3\r\ndb0:keys=7,expires=2,avg_ttl=0\r\ndb3:keys=1,expires=1\r\n")
	if v.RunID != "abc" || v.Evicted != 2 || v.Failed != 1 || len(v.Keys) != 2 || v.Keys["db0"] != 7 || v.Volatile != 3 {
		t.Errorf("got %+v", v)
	}
}

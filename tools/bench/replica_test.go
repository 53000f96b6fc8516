package main

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"
)

func streamOf(w *workload, to int64) []byte {
	var p []byte
	for int64(len(p)) < to {
		p = append(p, w.slice(int64(len(p)), to)...)
	}
	return p
}

func TestWorkloadCountsWholeCommandsOverLaps(t *testing.T) {
	w := newWorkload(5, 1, sessionValue)
	for n := 1; n <= 12; n++ {
		end := w.advance(0, n)
		stream := streamOf(w, end)
		if got := bytes.Count(stream, []byte("$3\r\nSET\r\n")); got != n || !bytes.HasSuffix(stream, []byte("]}\r\n")) {
			t.Fatalf("advance by %d gave %d commands, ending in %q", n, got, stream[end-8:])
		}
		if w.commands(end) != int64(n) || w.commands(end-1) != int64(n-1) || w.advance(end-1, 1) != end {
			t.Fatalf("command %d is not seen to end at %d", n, end)
		}
	}
}

func TestReplicaFindsEveryDifference(t *testing.T) {
	w := newWorkload(3, 1, randomValues(8))
	stream, rdb := streamOf(w, w.advance(0, 7)), []byte("REDIS0009 and the rest")
	flip := func(p []byte, i int) []byte {
		p = slices.Clone(p)
		p[i] ^= 1
		return p
	}
	for _, c := range []struct {
		name        string
		rdb, stream []byte
		verbatim    bool
		want        string
	}{
		{"the origin's bytes", rdb, stream, true, ""},
		{"a flipped bit in the stream", rdb, flip(stream, 100), true, "the stream"},
		{"a skipped command", rdb, slices.Concat(stream[:w.advance(0, 1)], stream[w.advance(0, 2):]), true, "the stream"},
		{"a flipped bit in the snapshot", flip(rdb, 10), stream, true, "the snapshot has checksum"},
		{"a snapshot that Redis wrote anew", slices.Concat(rdb, rdb), stream, false, ""},
		{"a short snapshot", rdb[:9], stream, false, "the snapshot has 9 bytes"},
	} {
		wire := fmt.Appendf(nil, "\n+FULLRESYNC %s 0\r\n\n\n$%d\r\n%s%s", originID, len(c.rdb), c.rdb, c.stream)
		for _, size := range []int{1, 7, len(wire)} {
			r := &replica{from: fullSync}
			for piece := range slices.Chunk(wire, size) {
				if err := r.consume(piece); err != nil {
					t.Fatalf("%s: %v", c.name, err)
				}
			}
			err := r.verify(w, snapshotCheck{int64(len(rdb)), crc32.Checksum(rdb, castagnoli), c.verbatim})
			if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) || r.offset != int64(len(c.stream)) {
				t.Errorf("%s, in reads of %d: at offset %d with %v, want %q", c.name, size, r.offset, err, c.want)
			}
		}
	}
}

func TestReplicaRefusesAnotherKindOfSync(t *testing.T) {
	for reply, from := range map[string]int64{
		"+FULLRESYNC " + originID + " 0\r\n":             100,
		"+FULLRESYNC " + originID + " 0\r\n$EOF:abc\r\n": fullSync,
		"-LOADING\r\n": fullSync,
	} {
		if err := (&replica{from: from}).consume([]byte(reply)); err == nil {
			t.Errorf("a replica at %d accepted %q", from, reply)
		}
	}
}

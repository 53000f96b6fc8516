package replstream

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func command(args ...string) string { return string(AppendRequest(nil, args...)) }

// boundaries scans a byte at a time, which only the slow path can do.
func boundaries(stream []byte) (found []int, dbs []int, err error) {
	s := NewScanner(0)
	for i := range stream {
		whole, err := s.Scan(stream[i : i+1])
		if err != nil {
			return found, dbs, err
		}
		if whole > 0 {
			found, dbs = append(found, i+1), append(dbs, s.DB())
		}
	}
	return found, dbs, nil
}

func TestScannerFindsUnits(t *testing.T) {
	set := command("SET", "k", "v")
	for name, units := range map[string][]string{
		"commands":             {set, command("ping"), command("SET", "", "")},
		"transaction":          {command("MULTI") + set + set + command("EXEC"), set},
		"any case":             {command("multi") + set + command("eXeC")},
		"discard":              {command("MULTI") + set + command("DISCARD"), set},
		"verbs as values":      {command("SET", "MULTI", command("MULTI")), command("RPUSH", "l", "EXEC")},
		"exec in a value":      {command("MULTI") + command("SET", "k", command("EXEC")) + command("EXEC")},
		"longer names":         {command("MULTIPLY", "k"), command(strings.Repeat("m", 100))},
		"redis 2.6":            {"select 5\r\n", "PING\r\n", set},
		"newline joins a unit": {set, "\n\r\n" + set},
	} {
		t.Run(name, func(t *testing.T) {
			var want []int
			var stream []byte
			for _, unit := range units {
				stream = append(stream, unit...)
				want = append(want, len(stream))
			}
			if got, _, err := boundaries(stream); err != nil || !slices.Equal(got, want) {
				t.Errorf("boundaries = %v, %v; want %v", got, err, want)
			}
			agreeWithSlowPath(t, stream, 7)
		})
	}
}

func TestScannerRejectsWhatNoMasterSends(t *testing.T) {
	good := command("SET", "k", "v")
	for _, bad := range []string{
		"+OK\r\n", "-ERR no\r\n", "FLUSHALL\r\n", "select x\r\n", strings.Repeat("\x00", 64), "*0\r\n", "*-1\r\n", "*\r\n", "*01\r\n",
		"*1\n", "*1\r\r", "*1\r\n+a\r\n", "*1\r\n$-1\r\n", "*1\r\n$01\r\na\r\n", "*1\r\n$1\r\nab\r\n", "*1\r\n$1\r\na\rx",
		"*2147483648\r\n", "*1\r\n$9223372036854775807\r\n",
	} {
		whole, err := NewScanner(0).Scan([]byte(good + bad + good))
		if whole != len(good) || !errors.Is(err, ErrBadStream) {
			t.Errorf("%q: published %d bytes, error %v; want %d and ErrBadStream", bad, whole, err, len(good))
		}
	}
}

func TestScannerGivesTheDatabaseOfTheLastBoundary(t *testing.T) {
	s := NewScanner(3)
	for _, step := range []struct {
		bytes string
		db    int
	}{
		{command("SET", "k", "v"), 3},
		{command("SELECT", "12") + command("MULTI") + command("select", "1") + command("INCR", "n"), 12},
		{command("EXEC"), 1},
	} {
		if _, err := s.Scan([]byte(step.bytes)); err != nil || s.DB() != step.db {
			t.Fatalf("after %q: db %d, %v; want %d", step.bytes, s.DB(), err, step.db)
		}
	}
}

func TestScannerPassesAnySizeWithoutAllocating(t *testing.T) {
	const size = 5 << 30
	s, chunk := NewScanner(0), make([]byte, 1<<20)
	head := []byte("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$" + strconv.Itoa(size) + "\r\n")
	tail := []byte("\r\n" + command("MULTI") + command("SELECT", "2") + command("EXEC") + command("REPLCONF", "GETACK", "*"))
	allocs := testing.AllocsPerRun(2, func() {
		whole, _ := s.Scan(head)
		for range size / len(chunk) {
			n, _ := s.Scan(chunk)
			whole += n
		}
		if n, err := s.Scan(tail); whole != 0 || n != len(tail) || err != nil || !s.TakeGetAck() || s.TakeGetAck() {
			t.Fatalf("published %d early and %d at the end, %v", whole, n, err)
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

// agreeWithSlowPath holds chunked scanning against scanning byte by byte.
func agreeWithSlowPath(t interface{ Fatalf(string, ...any) }, stream []byte, chunk int) {
	want, dbs, wantErr := boundaries(stream)
	for _, size := range []int{chunk, len(stream) + 1} {
		s, at := NewScanner(0), 0
		var err error
		for piece := range slices.Chunk(stream, size) {
			var whole int
			whole, err = s.Scan(piece)
			i, found := slices.BinarySearch(want, at+len(piece))
			if found {
				i++
			}
			if i > 0 && (whole != max(want[i-1]-at, 0) || s.DB() != dbs[i-1]) || i == 0 && whole != 0 {
				t.Fatalf("at %d in chunks of %d: %d whole bytes, db %d; boundaries are %v", at, size, whole, s.DB(), want)
			}
			if at += len(piece); err != nil {
				break
			}
		}
		if (err == nil) != (wantErr == nil) {
			t.Fatalf("error %v, but %v a byte at a time", err, wantErr)
		}
	}
}

func TestScannerAgainstGeneratedStreams(t *testing.T) {
	word := rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"MULTI", "EXEC", "\r\n", command("EXEC")}))
	plain := rapid.Custom(func(t *rapid.T) string {
		return command(append([]string{"SET"}, rapid.SliceOfN(word, 0, 12).Draw(t, "args")...)...)
	})
	unit := rapid.OneOf(plain, rapid.Map(rapid.SliceOf(plain), func(body []string) string {
		return command("MULTI") + strings.Join(body, "") + command("EXEC")
	}))
	rapid.Check(t, func(t *rapid.T) {
		var stream []byte
		var want []int
		for _, u := range rapid.SliceOf(unit).Draw(t, "units") {
			stream = append(stream, u...)
			want = append(want, len(stream))
		}
		if got, _, err := boundaries(stream); err != nil || !slices.Equal(got, want) {
			t.Fatalf("boundaries = %v, %v; want %v", got, err, want)
		}
		agreeWithSlowPath(t, stream, rapid.IntRange(1, 300).Draw(t, "chunk"))
	})
}

func FuzzScanner(f *testing.F) {
	for _, rec := range recordings {
		data := recorded(f, rec.server, "master")
		f.Add(data[len(data)-rec.stream:], uint8(40))
	}
	f.Fuzz(func(t *testing.T, stream []byte, chunk uint8) { agreeWithSlowPath(t, stream, int(chunk)+1) })
}

func BenchmarkScanner(b *testing.B) {
	for _, c := range []struct {
		name string
		size int
	}{{"SET", 64}, {"SET", 16 << 10}, {"HINCRBY", 8}} {
		name, size := c.name, c.size
		b.Run(name+"/"+strconv.Itoa(size), func(b *testing.B) {
			set := AppendRequest(nil, name, "key:000000012345", strings.Repeat("v", size))
			stream, s := bytes.Repeat(set, 256<<10/len(set)), NewScanner(0)
			b.SetBytes(int64(len(stream)))
			b.ReportAllocs()
			for b.Loop() {
				if whole, err := s.Scan(stream); whole != len(stream) || err != nil {
					b.Fatal(whole, err)
				}
			}
		})
	}
}

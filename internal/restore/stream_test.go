package restore

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

// pieces yields text in pieces of one size.
type pieces struct {
	text string
	size int
}

func (p *pieces) Next(context.Context) ([]byte, time.Time, error) {
	if p.text == "" {
		return nil, time.Time{}, io.EOF
	}
	n := min(p.size, len(p.text))
	piece := p.text[:n]
	p.text = p.text[n:]
	return []byte(piece), time.Time{}, nil
}

// resp encodes commands whose words are separated by spaces.
func resp(commands ...string) string {
	var text []byte
	for _, command := range commands {
		text = replstream.AppendRequest(text, strings.Fields(command)...)
	}
	return string(text)
}

func aofOf(t *testing.T, file *os.File, text string, pieceSize int) (aof string, end Offset, err error) {
	t.Helper()
	w := newAOFWriter(file)
	if err := w.rollBack(); err != nil {
		t.Fatal(err)
	}
	end, err = w.writeStream(&stream{ctx: t.Context(), src: &pieces{text, pieceSize}}, 4)
	written, readErr := os.ReadFile(file.Name())
	if readErr != nil {
		t.Fatal(readErr)
	}
	return string(written), end, err
}

func scratchFile(t *testing.T) *os.File {
	t.Helper()
	file, err := os.Create(filepath.Join(t.TempDir(), "aof"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.Close() })
	return file
}

func TestAOFHoldsWholeUnitsWhereverTheStreamIsCut(t *testing.T) {
	units := []struct{ sent, written string }{
		{resp("set a 1"), resp("set a 1")},
		{resp("PING"), ""},
		{"PING\r\n", ""},
		{"select 3\r\n", resp("select 3")},
		{resp("multi", "INCR a", "PUBLISH c m", "SET b EXEC", "exec"), resp("multi", "INCR a", "SET b EXEC", "exec")},
		{resp("REPLCONF GETACK *"), ""},
		{resp("MULTI", "INCR never", "DISCARD"), ""},
		{"\n" + resp("SET b MULTI"), resp("SET b MULTI")},
	}
	file, sent, written := scratchFile(t), "", resp("SELECT 4")
	check := func(text string) {
		for _, size := range []int{1, 7, 4096} {
			if got, end, err := aofOf(t, file, text, size); err != nil || got != written || int(end) != len(sent) {
				t.Fatalf("%q in pieces of %d gave %q up to %d (%v), want %q up to %d", text, size, got, end, err, written, len(sent))
			}
		}
	}
	for _, unit := range units {
		for cut := range len(unit.sent) {
			check(sent + unit.sent[:cut])
		}
		sent, written = sent+unit.sent, written+unit.written
	}
	check(sent)
}

func TestAOFRefusesWhatIsNoStream(t *testing.T) {
	file := scratchFile(t)
	for _, text := range []string{
		"*0\r\n", "*-1\r\n", "*1\r\n:1\r\n", "*1\r\n$1\r\nab\r\n", "*1\r\n$99999\r\n",
		"*2\r\n$1\r\na\r\n$9223372036854775807\r\n", strings.Repeat("x", 100),
	} {
		if _, _, err := aofOf(t, file, text, 5); !errors.Is(err, replstream.ErrBadStream) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestKeyFilterLooksAtKeysAlone(t *testing.T) {
	for command, want := range map[string]bool{
		"SET k v": true, "SET x k": false, "DEL x y k": true, "MSET x 1 k 2": true, "MSET x k y k": false,
		"RENAME x k": true, "SMOVE x y k": false, "BITOP k x y": false, "BITOP AND x y k": true,
		"XGROUP CREATE k g 0": true, "ZUNIONSTORE x 2 y k": true, "ZUNIONSTORE x 1 y k": false,
		"EVAL s 1 k": true, "EVAL k 1 x k": false, "EVAL s 0 k": false, "SORT x STORE k": true, "SORT x BY k": false,
		"PUBLISH k m": false, "FLUSHALL": true, "SWAPDB 0 1": true, "JSON.SET k $ 1": true, "MULTI": false,
	} {
		glob, _ := ParseGlob("k")
		l := &lister{LogOptions: LogOptions{Keys: []*Glob{glob}, MaxBytes: 1, MaxArgs: 1}, lastStart: 1}
		l.emit = func(*Command) error { return nil }
		if err := atEnd(l.list(&stream{ctx: t.Context(), src: &pieces{resp(command), 1}}, 0)); err != nil || l.emitted != want {
			t.Errorf("%s: listed is %v (%v), want %v", command, l.emitted, err, want)
		}
	}
}

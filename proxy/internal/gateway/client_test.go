package gateway

import (
	"bufio"
	"bytes"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/psyncd/psyncd/proxy/internal/session"
	"github.com/psyncd/psyncd/replstream"
)

// What a client is taken for must be what it sent, however its bytes arrive.
func FuzzPeekRequest(f *testing.F) {
	for _, seed := range []string{"PING\r\n", "*2\r\n$4\r\nAUTH\r\n$1\r\nx\r\nGET k\r\n", "*0\r\n$4\r\nAUTH\r\n", "*1\r\n$x\r\n", "\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, sent []byte) {
		r := bufio.NewReaderSize(iotest.OneByteReader(bytes.NewReader(sent)), 64)
		words, size, _ := peekRequest(r)
		if left, _ := io.ReadAll(r); !bytes.Equal(left, sent) {
			t.Fatalf("peeking left %q", left)
		}
		if len(words) == 0 {
			return
		}
		r = bufio.NewReader(bytes.NewReader(sent))
		want, err := replstream.ReadRequest(r, session.RequestLimits)
		if left, _ := io.ReadAll(r); err != nil || !slices.Equal(words, want) || size != len(sent)-len(left) {
			t.Fatalf("peeked %q in %d bytes; read %q, %v, leaving %d", words, size, want, err, len(left))
		}
	})
}

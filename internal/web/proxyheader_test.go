package web

import (
	"io"
	"net"
	"strings"
	"testing"

	"github.com/rs/zerolog"
)

func TestAPROXYHeaderIsNamedOnce(t *testing.T) {
	for first, want := range map[string]int{"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n": 1, "\r\n\r\n\x00\r\nQUIT\n\x21\x11": 1, "GET / HTTP/1.0\r\n": 0} {
		ln, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		var log strings.Builder
		watched := watchForProxyHeaders(ln, zerolog.New(&log))
		for range 2 {
			client, err := net.Dial("tcp", ln.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			_, _ = io.WriteString(client, first)
			_ = client.Close()
			conn, err := watched.Accept()
			if err != nil {
				t.Fatal(err)
			}
			if got, _ := io.ReadAll(conn); string(got) != first {
				t.Errorf("read %q, want %q", got, first)
			}
			_ = conn.Close()
		}
		_ = ln.Close()
		if got := strings.Count(log.String(), "PROXY protocol"); got != want {
			t.Errorf("%d lines for %q", got, first)
		}
	}
}

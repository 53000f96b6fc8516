package proxy

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/replstream"
)

// What a visitor is taken for must be what it sent, however its bytes arrive.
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
		want, err := replstream.ReadRequest(r, requestLimits)
		if left, _ := io.ReadAll(r); err != nil || !slices.Equal(words, want) || size != len(sent)-len(left) {
			t.Fatalf("peeked %q in %d bytes; read %q, %v, leaving %d", words, size, want, err, len(left))
		}
	})
}

// The command guards only a listener off loopback, where no test may listen.
func TestGuardedTunnelsNeedAnOriginThatAsksForAPassword(t *testing.T) {
	origin := rig.StartRedis(t)
	listen := func() net.Listener {
		ln, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		return ln
	}
	front := listen()
	s, err := New(Config{Upstream: origin.Addr, Listener: listen(), ClientListener: front, GuardTunnels: true, Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- s.Run(ctx) }()
	defer func() {
		stop()
		if err := <-stopped; err != nil {
			t.Error(err)
		}
	}()

	set := func(password string) error {
		return rig.Client(t, &redis.Options{Addr: front.Addr().String(), Password: password, MaxRetries: -1}).Set(ctx, "k", "v", 0).Err()
	}
	if err := set(""); err == nil || !strings.Contains(err.Error(), "asks for no password") {
		t.Errorf("a stranger's SET: %v", err)
	}
	origin.Do("CONFIG", "SET", "requirepass", "sesame")
	if err := set("sesame"); err != nil {
		t.Errorf("once the origin has a password: %v", err)
	}
}

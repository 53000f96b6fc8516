package rig

import (
	"io"
	"net"
	"testing"
	"time"
)

// greeter sends each connection the text, a byte at a time, and closes it.
func greeter(t *testing.T, text string) string {
	listener, err := net.Listen("tcp", Addr(t))
	must(t, "listening", err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			for i := range len(text) {
				_, _ = conn.Write([]byte{text[i]})
			}
			_ = conn.Close()
		}
	}()
	return listener.Addr().String()
}

func dial(t *testing.T, addr string) net.Conn {
	conn, err := net.Dial("tcp", addr)
	must(t, "dialling", err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, "setting a deadline", conn.SetDeadline(time.Now().Add(Patience)))
	return conn
}

func expectAll(t *testing.T, conn net.Conn, want string) {
	t.Helper()
	if got, err := io.ReadAll(conn); err != nil || string(got) != want {
		t.Errorf("read %q, %v; want %q", got, err, want)
	}
}

func TestTrapsCutAtTheExactByte(t *testing.T) {
	t.Parallel()
	link := NewLink(t, greeter(t, "one two three"))
	link.After(5, link.Cut)
	expectAll(t, dial(t, link.Addr), "one t")
	link.Slow(40) // one byte a write, so the pattern straddles them
	link.At("wo t", link.Cut)
	expectAll(t, dial(t, link.Addr), "one two t")
	link.Heal()
	expectAll(t, dial(t, link.Addr), "one two three")
}

func TestBlackHoleLosesNothing(t *testing.T) {
	t.Parallel()
	link := NewLink(t, greeter(t, "one two three"))
	trap := link.At("one", link.BlackHole)
	conn := dial(t, link.Addr)
	trap.Wait()
	if got := link.BytesDown(); got != 3 {
		t.Errorf("%d bytes passed, want 3", got)
	}
	link.Heal()
	expectAll(t, conn, "one two three")
}

func TestSeverRefusesUntilHealed(t *testing.T) {
	t.Parallel()
	link := NewLink(t, greeter(t, "old"))
	link.Sever()
	Until(t, "a refusal", func() bool {
		conn, err := net.Dial("tcp", link.Addr)
		if err == nil {
			_ = conn.Close()
		}
		return err != nil
	})
	link.Retarget(greeter(t, "new"))
	link.Heal()
	expectAll(t, dial(t, link.Addr), "new")
}

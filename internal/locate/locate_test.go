package locate

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func closing(t *testing.T, l *Locator) *Locator {
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func wantMaster(t *testing.T, l *Locator, want string) {
	t.Helper()
	if got, err := l.Master(t.Context()); got != want || err != nil {
		t.Fatalf("got %q, %v; want %s", got, err, want)
	}
}

func awaitMaster(t *testing.T, l *Locator, want string) {
	t.Helper()
	rig.Eventually(t, "the master to be "+want, func() error {
		if got, err := l.Master(t.Context()); got != want {
			return errors.Join(fmt.Errorf("it is %q", got), err)
		}
		return nil
	})
}

func wantFailure(t *testing.T, l *Locator, parts ...string) string {
	t.Helper()
	got, err := l.Master(t.Context())
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got %q, %v; want an error with %q", got, err, part)
		}
	}
	return err.Error()
}

func TestSentinelFailoverIsNotUndoneByAStaleSentinel(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	heir := rig.StartReplica(t, origin.Addr)
	heir.WaitLinkUp()
	// It watches another server, so it never hears of the failover.
	stale := rig.StartSentinels(t, rig.StartRedis(t), 1).Nodes[0]
	fresh := rig.StartSentinels(t, origin, 1).Nodes[0]
	toStale, hung := rig.NewLink(t, stale.Addr), rig.NewLink(t, fresh.Addr)
	toStale.Sever()
	hung.BlackHole()
	l := closing(t, NewSentinel(Options{Addrs: []string{hung.Addr, toStale.Addr, fresh.Addr}, MasterName: rig.MasterName}))
	wantMaster(t, l, origin.Addr)

	rig.Eventually(t, "a failover", func() error {
		return fresh.Client.Do(t.Context(), "SENTINEL", "FAILOVER", rig.MasterName).Err()
	})
	awaitMaster(t, l, heir.Addr)

	toStale.Heal()
	fresh.Freeze()
	for range 20 {
		wantMaster(t, l, heir.Addr)
	}
	if n := toStale.Accepted(); n != 1 {
		t.Errorf("%d connections to one Sentinel, want 1", n)
	}
}

func TestCredentialsAndTLSAreReadForEachConnection(t *testing.T) {
	t.Parallel()
	certs := rig.NewCerts(t)
	node := rig.StartCluster(t, 1, 0, rig.RedisOptions{TLS: certs, Config: []string{"requirepass sesame"}}).Nodes[0]
	var password atomic.Value
	var config atomic.Pointer[tls.Config]
	password.Store("wrong-secret")
	config.Store(rig.NewCerts(t).Client())
	byName := fmt.Sprint("localhost:", node.Port)
	l := closing(t, NewCluster(Options{
		Addrs:       []string{byName},
		Credentials: func() (string, string) { return "", password.Load().(string) },
		TLS:         config.Load,
	}).Locator)
	wantFailure(t, l, byName, "certificate")
	config.Store(certs.Client())
	if text := wantFailure(t, l, "WRONGPASS"); strings.Contains(text, "wrong-secret") {
		t.Errorf("the error has the password: %s", text)
	}
	password.Store("sesame")
	wantMaster(t, l, byName) // a lone node does not know its own address
}

func TestFailuresNameTheirCause(t *testing.T) {
	t.Parallel()
	plain := rig.StartRedis(t)
	sentinel := rig.StartSentinels(t, plain, 1).Nodes[0]
	wantFailure(t, closing(t, NewSentinel(Options{Addrs: []string{sentinel.Addr, plain.Addr, rig.Addr(t)}, MasterName: "typo"})),
		`"typo"`, "No such master", "unknown command", "connection refused")
	wantFailure(t, closing(t, NewCluster(Options{Addrs: []string{plain.Addr}, Slot: 7}).Locator), "slot 7", "cluster support disabled")

	echoing := rig.StartRedis(t, `rename-command AUTH ""`, `rename-command HELLO ""`)
	l := closing(t, NewCluster(Options{Addrs: []string{echoing.Addr}, Credentials: func() (string, string) {
		return "", strings.Repeat("sesame", 50) // longer than the server's echo
	}}).Locator)
	if text := wantFailure(t, l, "unknown command"); strings.Contains(text, "sesame") {
		t.Errorf("the error has the password: %s", text)
	}

	if err := l.Close(); err != nil {
		t.Error(err)
	}
	wantFailure(t, l, "closed")
}

func TestHungNodesYieldToTheContext(t *testing.T) {
	t.Parallel()
	hung := rig.NewLink(t, rig.Addr(t))
	hung.BlackHole()
	l := closing(t, NewSentinel(Options{Addrs: []string{hung.Addr}}))
	ctx, cancel := context.WithTimeout(t.Context(), askTimeout/30)
	defer cancel()
	if _, err := l.Master(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v, want the context's error", err)
	}
	wantFailure(t, l, hung.Addr)
}

func TestMalformedSentinelReplies(t *testing.T) {
	t.Parallel()
	const epoch = "*2\r\n+config-epoch\r\n+1\r\n"
	for reply, want := range map[string]string{
		epoch + "*2\r\n+::1\r\n+6379\r\n":      "[::1]:6379",
		epoch + "*2\r\n+host\r\n+70000\r\n":    "",
		epoch + "*1\r\n+host\r\n":              "",
		epoch + "*9223372036854775807\r\n":     "",
		"*0\r\n" + "*2\r\n+host\r\n+6379\r\n":  "",
		"HTTP/1.1 400 Bad Request\r\n\r\n\r\n": "",
	} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		go func() {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			defer func() { _ = conn.Close() }()
			for _, text := range []string{"-ERR no HELLO\r\n", reply} {
				_, _ = conn.Read(make([]byte, 4096))
				_, _ = io.WriteString(conn, text)
			}
		}()
		got, err := closing(t, NewSentinel(Options{Addrs: []string{listener.Addr().String()}})).Master(t.Context())
		if got != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q, %v; want %q", reply, got, err, want)
		}
		_ = listener.Close()
	}
}

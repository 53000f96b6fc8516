package proxy

import (
	"context"
	"net"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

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

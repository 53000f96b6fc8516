package e2e

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestReadListenersRefuseToOpenDataToTheNetwork(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "requirepass data")
	for _, flag := range []string{"--sentinel-listen", "--read-listen"} {
		open := rig.NewPsyncd(t, rig.PsyncdOptions{Upstream: origin.Addr, Flags: []string{flag, "0.0.0.0:0"}})
		open.Launch()
		if code := open.Wait(); code == 0 || !strings.Contains(open.Log(), flag+": anyone who can reach") {
			t.Errorf("%s without a password: exit code %d, %s", flag, code, open.Log())
		}
	}

	port := rig.Port(t)
	relay := rig.StartPsyncd(t, rig.URL(origin.Addr, "", "data"), "--read-listen", fmt.Sprint("0.0.0.0:", port))
	replica := rig.StartReplica(t, relay.Addr, "masterauth data")
	relay.WaitStatus("the offer", func(s status.Status) bool { return s.Reads.Offered == 1 })
	get := func() error {
		return rig.Client(t, rig.ClientOptions(fmt.Sprint("127.0.0.1:", port))).Get(context.Background(), "k").Err()
	}
	wantErrorWith(t, get(), "asks for no password")
	replica.Do("CONFIG", "SET", "requirepass", "own")
	wantErrorWith(t, get(), "NOAUTH")
}

package e2e

import (
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestAPROXYHeaderIsNamedOnEveryRedisListener(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	plain := startReadTierWith(t, rig.PsyncdOptions{Upstream: origin.Addr, ClientListen: true, Flags: []string{"--read-fallback=origin"}})
	secured := rig.StartPsyncdWith(t, rig.PsyncdOptions{Upstream: origin.Addr, TLS: rig.NewCerts(t)})
	plain.WaitLinkUp()
	plain.waitMaster("mymaster", origin)
	for addr, p := range map[string]*rig.Psyncd{
		plain.Addr: plain.Psyncd, plain.ClientAddr: plain.Psyncd, plain.sentinelAddr: plain.Psyncd, plain.readAddr: plain.Psyncd, secured.Addr: secured,
	} {
		for _, header := range []string{"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", "\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00"} {
			conn, err := net.Dial("tcp", addr)
			if err != nil {
				t.Fatal(err)
			}
			_ = conn.SetDeadline(time.Now().Add(rig.Patience))
			if _, err := io.WriteString(conn, header+"SET passed 1\r\n"); err != nil {
				t.Fatal(err)
			}
			p.WaitLog("PROXY protocol", conn.LocalAddr().String())
			if reply, _ := io.ReadAll(conn); strings.Contains(string(reply), "+OK") { // a reset is a hang-up too
				t.Errorf("%s answers %q to %q", addr, reply, header)
			}
			_ = conn.Close()
		}
	}
	if keys := origin.Do("DBSIZE"); keys != int64(0) {
		t.Error("a command behind a header reached the origin")
	}
}

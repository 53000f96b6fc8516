package e2e

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

func TestLimitsRefuseClearlyWhileReplicationGoesOn(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t, "requirepass sesame", "repl-ping-replica-period 1")
	relay := startFront(t, rig.PsyncdOptions{Upstream: rig.URL(origin.Addr, "", "sesame"), Password: "sesame", Flags: []string{"--repl-timeout", "5s"}})
	replica := rig.StartReplica(t, relay.Addr, "masterauth sesame")
	load := rig.StartLoad(t, origin, rig.Counters)
	const login, late = "AUTH sesame\r\n", "not finished within 5s"

	conns := map[relayWire]string{}
	for request, says := range map[string]string{
		"*11\r\n":                              "more than 10 arguments",
		"*1\r\n$20000\r\n":                     "larger than 16384 bytes",
		strings.Repeat("x", 1<<20):             "larger than 16384 bytes",
		login + "*1025\r\n":                    "more than 1024 arguments",
		login + "*1\r\n$9223372036854775807\n": "larger than 262144 bytes",
		"":                                     late,
		"PING\r\n":                             late,
		strings.Repeat("AUTH x\r\n", 500):      late,
		login + "*2\r\n$4\r\nPI":               late,
		login + "REPLCONF capa eof\r\n":        late,
	} {
		w := dialRelayWire(t, relay.Addr)
		w.send(request)
		conns[w] = says
	}
	idle := dialRelayWire(t, relay.Addr)
	relayWant(t, "AUTH", idle.ask("AUTH sesame"), "+OK")
	for w, says := range conns {
		relayWantText(t, "the refusal", wantClosed(t, w), "-ERR ", says)
	}
	relayWant(t, "a user that has idled", idle.ask("PING"), "+PONG")

	for _, addr := range []string{relay.Addr, relay.ClientAddr} {
		for _, request := range []string{"GET / HTTP/1.1\r\nHost: x\r\n\r\n", "POST /x HTTP/1.1\r\nHost: x\r\n\r\n" + login + "FLUSHALL\r\n"} {
			w := dialRelayWire(t, addr)
			w.send(request)
			relayWant(t, "the reply to HTTP", wantClosed(t, w), "")
		}
	}
	relayWant(t, "HTTP requests", relay.Status().Counters.Rejected["http"], 4)
	load.Stop()
	rig.Converged(t, origin, relay, replica)
}

func TestConnectionsPastTheLimitAreTold(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := startFront(t, rig.PsyncdOptions{Upstream: origin.Addr, Flags: []string{"--max-clients", "3"}})
	replica := rig.StartReplica(t, relay.Addr)
	replica.WaitLinkUp()
	for _, addr := range []string{relay.Addr, relay.ClientAddr} {
		var held []relayWire
		for reply := "+PONG"; reply == "+PONG" && len(held) < 5; {
			held = append(held, dialRelayWire(t, addr))
			if reply = held[len(held)-1].ask("PING"); reply != "+PONG" || len(held) > 3 {
				relayWant(t, "one too many", reply, "-ERR max number of clients reached")
			}
		}
		origin.Do("INCR", "n")
		rig.Converged(t, origin, replica)
		relayMust(t, held[0].conn.Close())
		rig.Until(t, "there is room again", func() bool { return dialRelayWire(t, addr).ask("PING") == "+PONG" })
	}
}

func TestAnAnnouncedAddressStaysText(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr)
	relay.WaitLinkUp()
	w := dialRelayWire(t, relay.Addr)
	w.send(string(replstream.AppendRequest(nil, "REPLCONF", "listening-port", "7", "ip-address", "x,port=1\r\nrole:master\r\n<b>\"\xff")))
	relayWant(t, "REPLCONF", w.line(), "+OK")
	relayWantText(t, "PSYNC", w.ask("PSYNC ? -1"), "+FULLRESYNC")

	info := relay.Info()
	relayWant(t, "role", info["role"], "slave")
	relayWantText(t, "slave0", info["slave0"], "ip=x_port_1__role:master___b___,port=7,")
	relayWant(t, "lag series", len(relay.Metrics().Select("psyncd_replica_lag_bytes")), 1)
}

// awaitPSYNC agrees to all that comes before it, and returns the offset asked for.
func awaitPSYNC(conn net.Conn) (offset string, ok bool) {
	for r := bufio.NewReader(conn); ; {
		request, err := replstream.ReadRequest(r, replstream.Limits{Args: 20, Bytes: 1024})
		if err != nil {
			return "", false
		}
		if request[0] == "PSYNC" {
			return request[2], true
		}
		_, _ = conn.Write([]byte("+OK\r\n"))
	}
}

// No real server sends such bytes, so this origin is scripted.
func TestInvalidStreamEndsTheLinkAndIsNeverPublished(t *testing.T) {
	t.Parallel()
	ln, err := net.Listen("tcp", rig.Addr(t))
	relayMust(t, err)
	t.Cleanup(func() { _ = ln.Close() })
	id, rdb := replstream.NewID(), rdbstream.Empty()
	good := string(replstream.AppendRequest(nil, "SET", "good", "1"))
	// Large enough that part of it is on disk by the time it goes wrong.
	bad := fmt.Sprintf("*1\r\n$5\r\nMULTI\r\n*3\r\n$3\r\nSET\r\n$3\r\nbad\r\n$%d\r\n%s!!", relayMiB, strings.Repeat("x", relayMiB))
	asked := make(chan string, 2)
	replies := []string{
		replstream.FullResyncLine(replstream.Position{ID: id}) + rdbstream.LengthLine(int64(len(rdb))) + string(rdb) + good + bad,
		"+CONTINUE\r\n" + string(replstream.AppendRequest(nil, "SET", "next", "1")),
	}
	go func() {
		// While it backs off from the full sync, psyncd hangs up before its PSYNC.
		for len(replies) > 0 {
			conn, err := ln.Accept()
			if err != nil {
				return
			}
			t.Cleanup(func() { _ = conn.Close() })
			if offset, ok := awaitPSYNC(conn); ok {
				asked <- offset
				_, _ = conn.Write([]byte(replies[0]))
				replies = replies[1:]
			}
		}
	}()

	relay := rig.StartPsyncd(t, ln.Addr().String())
	replica := rig.StartReplica(t, relay.Addr)
	relay.WaitLog("upstream link lost", "not a replication stream", fmt.Sprintf("after offset %d", len(good)))
	end := int64(2 * len(good))
	relay.WaitStatus("the stream has resumed", func(s status.Status) bool { return s.Backlog.End == end })
	relayWant(t, "offsets asked for", <-asked+" "+<-asked, fmt.Sprint("-1 ", len(good)+1))
	rig.Reached(t, end, replica)
	relayWant(t, "the replica's keys", fmt.Sprint(replica.Do("MGET", "good", "bad", "next")), "[1 <nil> 1]")
}

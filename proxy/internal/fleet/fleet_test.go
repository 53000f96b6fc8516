package fleet

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
)

var start = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func TestAReplicaNearTheBoundDoesNotFlap(t *testing.T) {
	const bound = 3 * time.Second
	for name, c := range map[string]struct {
		behind        func(at time.Duration) time.Duration
		offers, atEnd int
	}{
		"healthy":          {func(at time.Duration) time.Duration { return at % time.Second }, 1, 1},
		"always just in":   {func(time.Duration) time.Duration { return 2500 * time.Millisecond }, 1, 1},
		"across each ACK":  {func(at time.Duration) time.Duration { return 2400*time.Millisecond + at%time.Second }, 0, 0},
		"stalls every 10s": {func(at time.Duration) time.Duration { return max(at%(10*time.Second)-6*time.Second, 0) }, 4, 0},
		"stalls once": {func(at time.Duration) time.Duration {
			if at < 10*time.Second {
				return at
			}
			return 0
		}, 2, 1},
	} {
		var s steady
		var offers, offered int
		for at := time.Duration(0); at < 4*time.Minute; at += judgeEvery {
			was := offered
			if offered = 0; s.step(start.Add(at), "", c.behind(at), bound) == "" {
				offered = 1
			}
			if offers += max(offered-was, 0); offered == 1 && c.behind(at) > bound {
				t.Fatalf("%s: offered at %s although %s behind", name, at, c.behind(at))
			}
		}
		if offers > c.offers || offered != c.atEnd {
			t.Errorf("%s: offered %d times and %d at the end, want at most %d and %d", name, offers, offered, c.offers, c.atEnd)
		}
	}
}

func TestTheHorizonStandsStillInAnOutage(t *testing.T) {
	var h horizon
	second := func(n int) time.Time { return start.Add(time.Duration(n) * time.Second) }
	want := func(currentAt int, least, most time.Duration) {
		t.Helper()
		if got := h.behind(second(currentAt)); got < least || got > most {
			t.Errorf("data of second %d is %s behind, want %s to %s", currentAt, got, least, most)
		}
	}
	for n := range 21 {
		h.add(mark{second(n), second(n)})
	}
	want(18, 2*time.Second, 2*time.Second)
	want(-100, 120*time.Second, 120*time.Second)
	for n := 21; n <= 100; n++ {
		h.add(mark{second(n), second(20)})
	}
	want(20, 0, 0)
	want(19, defaultBound+1, status.Unknown)
	h.add(mark{second(101), second(101)})
	want(20, time.Second, time.Second)
	h.add(mark{second(107), second(107)})
	want(20, defaultBound+1, status.Unknown)
}

// between is a connection that has only addresses.
type between struct {
	net.Conn
	local, remote string
}

func (b between) LocalAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(b.local))
}

func (b between) RemoteAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(b.remote))
}

func TestLoopbackMeansTheHostThatSaidIt(t *testing.T) {
	far := between{local: "192.0.2.1:1", remote: "192.0.2.2:2"}
	told := report{Origin: "localhost:6379", Sentinel: "0.0.0.0:26379", Replicas: []entry{{Addr: "127.0.0.1:7000"}, {Addr: "192.0.2.9:7000"}}}
	got, err := decode(told.encode(), far)
	if err != nil || got.Origin != "192.0.2.2:6379" || got.Sentinel != "192.0.2.2:26379" ||
		got.Replicas[0].Addr != "192.0.2.2:7000" || got.Replicas[1].Addr != "192.0.2.9:7000" {
		t.Errorf("got %+v, error %v", got, err)
	}
	for conn, want := range map[between]string{far: "192.0.2.1", {local: "192.0.2.1:1", remote: "192.0.2.1:2"}: "127.0.0.1"} {
		if host, _ := AddrFor(conn, "127.0.0.1:7000"); host != want {
			t.Errorf("a client at %s is told %s, want %s", conn.remote, host, want)
		}
	}
}

func TestMalformedReportsAreRefused(t *testing.T) {
	for i, encoded := range []string{
		"", "\xff\xff\xff\xff\x0f", "text",
		report{Origin: "a b:1"}.encode(), report{Name: "two words"}.encode(), report{Drained: []string{"host"}}.encode(),
		report{Replicas: []entry{{Addr: "host:1", Staleness: -1}}}.encode(),
	} {
		if got, err := decode(encoded, between{local: "127.0.0.1:1", remote: "127.0.0.1:2"}); err == nil {
			t.Errorf("report %d was read as %+v", i, got)
		}
	}
}

package e2e

import (
	"bufio"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	relayMiB = 1 << 20
	// relaySmallBacklog is the least that Redis accepts.
	relaySmallBacklog = "repl-backlog-size 16384"
	relayLargeBacklog = "repl-backlog-size 64mb"
)

// relayChain is origin → uplink → psyncd → replicas.
type relayChain struct {
	t        *testing.T
	origin   *rig.Redis
	uplink   *rig.Link
	relay    *rig.Psyncd
	replicas []*rig.Redis
}

// newRelayChain starts the origin alone, so that it can get data before psyncd comes.
func newRelayChain(t *testing.T, originConfig ...string) *relayChain {
	t.Helper()
	origin := rig.StartRedis(t, originConfig...)
	origin.Do("SET", "first", "in the snapshot")
	return &relayChain{t: t, origin: origin, uplink: rig.NewLink(t, origin.Addr)}
}

// serve starts psyncd and waits until it streams.
func (c *relayChain) serve(flags ...string) *relayChain {
	c.t.Helper()
	c.relay = rig.StartPsyncd(c.t, c.uplink.Addr, flags...)
	c.relay.WaitLinkUp()
	return c
}

// add starts a replica of master, and does not wait for it.
func (c *relayChain) add(master string, config ...string) *rig.Redis {
	c.t.Helper()
	replica := rig.StartReplica(c.t, master, config...)
	c.replicas = append(c.replicas, replica)
	return replica
}

// join adds a replica of psyncd and waits for its sync.
func (c *relayChain) join(config ...string) *rig.Redis {
	c.t.Helper()
	replica := c.add(c.relay.Addr, config...)
	replica.WaitLinkUp()
	return replica
}

// joinByLink is join through a link that the test can break.
func (c *relayChain) joinByLink(config ...string) (*rig.Redis, *rig.Link) {
	c.t.Helper()
	link := rig.NewLink(c.t, c.relay.Addr)
	replica := c.add(link.Addr, config...)
	replica.WaitLinkUp()
	return replica, link
}

func (c *relayChain) nodes() []rig.Node { return rig.Nodes(c.replicas, c.relay) }

func (c *relayChain) converge() {
	c.t.Helper()
	rig.Converged(c.t, c.origin, c.nodes()...)
}

// catchUp waits until everyone has what the origin has now. Writes may go on.
func (c *relayChain) catchUp() {
	c.t.Helper()
	rig.Reached(c.t, c.origin.Offset(), c.nodes()...)
}

// wantFull checks the full syncs that the origin and this run of psyncd have served.
func (c *relayChain) wantFull(origin, relay int64) {
	c.t.Helper()
	relayWant(c.t, "the origin's sync_full", c.origin.Syncs().Full, origin)
	relayWant(c.t, "psyncd's sync_full", c.relay.Syncs().Full, relay)
}

// waitReplicas waits until psyncd has exactly n replicas in a state.
func (c *relayChain) waitReplicas(n int, state string) {
	c.t.Helper()
	c.relay.WaitStatus("replicas in state "+state, func(s status.Status) bool {
		return len(slices.DeleteFunc(slices.Clone(s.Replicas), func(r status.Replica) bool { return r.State != state })) == n
	})
}

func (c *relayChain) waitUpstreamError(part string) string {
	c.t.Helper()
	return c.relay.WaitStatus("an error with "+part, func(s status.Status) bool {
		return strings.Contains(s.Upstream.LastError, part)
	}).Upstream.LastError
}

// waitDecision waits for a decision, checks that it and the log give a reason, and returns it.
func (c *relayChain) waitDecision(side, kind string) status.Decision {
	c.t.Helper()
	match := func(d status.Decision) bool { return d.Side == side && d.Kind == kind }
	s := c.relay.WaitStatus(side+" decision "+kind, func(s status.Status) bool { return slices.ContainsFunc(s.Decisions, match) })
	decision := s.Decisions[slices.IndexFunc(s.Decisions, match)]
	if decision.Reason == "" || decision.Detail == "" {
		c.t.Errorf("a decision lacks its reason: %+v", decision)
	}
	c.relay.WaitLog(`"reason":"`+decision.Reason+`"`, decision.Peer)
	return decision
}

func relayWant[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func relayWantText(t *testing.T, what, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%s: no %q in %q", what, part, got)
		}
	}
}

func relayMust(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// relayWire speaks bytes, for handshakes that the server under test cannot be made to send.
type relayWire struct {
	*bufio.Reader
	t    *testing.T
	conn net.Conn
}

func dialRelayWire(t *testing.T, addr string) relayWire {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	relayMust(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	relayMust(t, conn.SetDeadline(time.Now().Add(rig.Patience)))
	return relayWire{Reader: bufio.NewReader(conn), t: t, conn: conn}
}

func (w relayWire) send(text string) {
	w.t.Helper()
	_, err := w.conn.Write([]byte(text))
	relayMust(w.t, err)
}

// line skips keepalives.
func (w relayWire) line() string {
	w.t.Helper()
	for {
		line, err := w.ReadString('\n')
		relayMust(w.t, err)
		if line != "\n" {
			return strings.TrimSuffix(line, "\r\n")
		}
	}
}

// ask sends an inline command and returns the first line of the reply.
func (w relayWire) ask(command string) string {
	w.t.Helper()
	w.send(command + "\r\n")
	return w.line()
}

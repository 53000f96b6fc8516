package e2e

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// toolSync asks for a full sync as a migration tool does, after the given commands.
func toolSync(t *testing.T, addr string, opening ...string) (w relayWire, answer string) {
	t.Helper()
	w = dialRelayWire(t, addr)
	for _, command := range append(opening, "REPLCONF listening-port 0") {
		relayWant(t, command, w.ask(command), "+OK")
	}
	return w, w.ask("PSYNC ? -1")
}

// wantPresent checks that a snapshot has a key that was written just before the request.
func wantPresent(t *testing.T, origin *rig.Redis, addr string, opening ...string) (at rig.Position) {
	t.Helper()
	key := fmt.Sprint("at-", origin.Offset())
	origin.Pipeline([]any{"FLUSHALL"}, []any{"SET", key, 1})
	asked := origin.Offset()
	w, answer := toolSync(t, addr, opening...)
	var size int
	if _, err := fmt.Sscanf(answer, "+FULLRESYNC %s %d", &at.ID, &at.Offset); err != nil {
		t.Fatalf("the tool got %q", answer)
	}
	_, err := fmt.Sscanf(w.line(), "$%d", &size)
	relayMust(t, err)
	snapshot := make([]byte, size)
	_, err = io.ReadFull(w, snapshot)
	relayMust(t, err)
	if at.Offset < asked || !strings.Contains(string(snapshot), key) {
		t.Errorf("asked at offset %d, and got a snapshot of %d: %q", asked, at.Offset, snapshot)
	}
	return at
}

func TestAToolGetsThePresentAndResumes(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	at := wantPresent(t, c.origin, c.relay.Addr)
	c.origin.Do("SET", "later", "write")
	c.converge()

	w := dialRelayWire(t, c.relay.Addr)
	relayWant(t, "the answer", w.ask(fmt.Sprintf("PSYNC %s %d", at.ID, at.Offset+1)), "+CONTINUE")
	for line := ""; line != "later"; line = w.line() {
		if strings.EqualFold(line, "FLUSHALL") {
			t.Fatal("an old command was sent again")
		}
	}
	// A real replica is content with the stored snapshot.
	c.join()
	c.converge()
	wantForks(t, c.origin, 2)
}

func TestTheRoleToolAndMaxReplayNone(t *testing.T) {
	t.Parallel()
	const psync2 = "REPLCONF capa psync2"
	for name, c := range map[string]struct{ flags, opening []string }{
		"role": {[]string{"--user", "shake:tool:pw"}, []string{"AUTH shake pw", psync2}},
		"flag": {[]string{"--max-replay", "none"}, []string{psync2}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			chain := newRelayChain(t, withoutPings).serve(c.flags...)
			wantPresent(t, chain.origin, chain.relay.Addr, c.opening...)
			chain.uplink.Sever()
			chain.relay.WaitLinkDown()
			_, answer := toolSync(t, chain.relay.Addr, c.opening...)
			relayWantText(t, "the answer without the origin", answer, "-NOMASTERLINK", "current snapshot")
		})
	}
}

func TestAToolBelowTiersGetsThePresentOrAnError(t *testing.T) {
	t.Parallel()
	for name, cut := range map[string]func(*rig.Link){"closed": (*rig.Link).Sever, "silent": (*rig.Link).BlackHole} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newRelayChain(t, pingEachSecond).serve("--repl-timeout", "10s")
			bottom := rig.StartPsyncd(t, rig.StartPsyncd(t, c.relay.Addr).Addr)
			bottom.WaitLinkUp()
			wantPresent(t, c.origin, bottom.Addr)
			cut(c.uplink)
			c.origin.Do("SET", "out of", "reach")
			_, answer := toolSync(t, bottom.Addr)
			relayWantText(t, "the answer", answer, "-ERR", "current snapshot")
		})
	}
}

package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// leakVisitor is a scripted replica, since a real one reconnects only once a second.
type leakVisitor struct {
	conn *net.TCPConn
	in   *bufio.Reader
	rng  *rand.Rand
	// port is announced, and is different for each, as its metric series then are.
	port int
	at   rig.Position
}

type leakVisit func(*leakVisitor) error

func (v *leakVisitor) handshake(id string, next int64) string {
	return fmt.Sprintf("PING\r\nREPLCONF listening-port %d\r\nREPLCONF capa eof capa psync2 version 9.1.0\r\nPSYNC %s %d\r\n", v.port, id, next)
}

// expect skips the newlines of a wait.
func (v *leakVisitor) expect(prefix string) (string, error) {
	for {
		line, err := v.in.ReadString('\n')
		switch {
		case err != nil:
			return "", fmt.Errorf("waiting for %q: %w", prefix, err)
		case strings.HasPrefix(line, prefix):
			return line, nil
		case line != "\n":
			return "", fmt.Errorf("got %q, want %q", line, prefix)
		}
	}
}

// ask returns with the answer to PSYNC unread.
func (v *leakVisitor) ask(id string, next int64) error {
	replies := []string{"+PONG", "+OK", "+OK"}
	for request := range strings.Lines(v.handshake(id, next)) {
		if _, err := io.WriteString(v.conn, request); err != nil || len(replies) == 0 {
			return err
		}
		if _, err := v.expect(replies[0]); err != nil {
			return err
		}
		replies = replies[1:]
	}
	return nil
}

// follow reads a little of the stream and acknowledges.
func (v *leakVisitor) follow() error {
	if _, err := v.in.ReadByte(); err != nil {
		return fmt.Errorf("reading the stream: %w", err)
	}
	_, err := fmt.Fprintf(v.conn, "REPLCONF ACK %d\r\n", v.at.Offset)
	return err
}

func (v *leakVisitor) partial() error {
	if err := v.ask(v.at.ID, v.at.Offset+1); err != nil {
		return err
	}
	if _, err := v.expect("+CONTINUE"); err != nil {
		return err
	}
	return v.follow()
}

func (v *leakVisitor) beginFull() (size int64, err error) {
	if err := v.ask("?", -1); err != nil {
		return 0, err
	}
	if _, err := v.expect("+FULLRESYNC"); err != nil {
		return 0, err
	}
	line, err := v.expect("$")
	if err == nil {
		_, err = fmt.Sscanf(line, "$%d", &size)
	}
	return size, err
}

func (v *leakVisitor) full() error {
	size, err := v.beginFull()
	if err == nil {
		_, err = io.CopyN(io.Discard, v.in, size)
	}
	if err != nil {
		return err
	}
	return v.follow()
}

func (v *leakVisitor) cutInTransfer() error {
	_, err := v.beginFull()
	if err == nil {
		_, err = io.CopyN(io.Discard, v.in, v.rng.Int64N(64<<10))
	}
	return err
}

func (v *leakVisitor) cutInHandshake() error {
	text := v.handshake("?", -1)
	_, err := io.WriteString(v.conn, text[:v.rng.IntN(len(text)-1)])
	return err
}

// cutWhileWaiting is ahead of psyncd, which keeps it waiting for the stream.
func (v *leakVisitor) cutWhileWaiting() error { return v.ask(v.at.ID, 1<<40) }

// leakCrowd makes each visit that many times, several at once. Half end with a reset.
func leakCrowd(t *testing.T, relay *rig.Psyncd, each int, visits ...leakVisit) {
	t.Helper()
	for done, total := 0, each*len(visits); done < total; {
		backlog := relay.Status().Backlog
		at := rig.Position{ID: backlog.ID, Offset: backlog.End}
		var group errgroup.Group
		group.SetLimit(32)
		for end := min(done+250, total); done < end; done++ {
			n := done
			group.Go(func() error {
				conn, err := net.DialTimeout("tcp", relay.Addr, rig.Patience)
				if err != nil {
					return err
				}
				v := &leakVisitor{conn: conn.(*net.TCPConn), in: bufio.NewReader(conn), rng: rand.New(rand.NewPCG(uint64(n), 0)), port: 1 + n, at: at}
				if v.rng.IntN(2) == 0 {
					err = v.conn.SetLinger(0)
				}
				return errors.Join(err, conn.SetDeadline(time.Now().Add(rig.Patience)), visits[n%len(visits)](v), conn.Close())
			})
		}
		relay.Metrics() // a series can leak only once it has been scraped
		if err := group.Wait(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestLeakNothingAfterTenThousandReplicas(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	origin.Fill("small:", 32<<10)
	// No timeout may do the cleaning up.
	relay := rig.StartPsyncd(t, origin.Addr, "--pprof", "--repl-timeout", "1h", "--log-level", "warn")
	replica := rig.StartReplica(t, relay.Addr)
	origin.Churn(1000)
	rig.Converged(t, origin, relay, replica)
	relay.Do("PING") // our own connection counts too
	base := relay.BaseFootprint()

	const each = 2000
	load := rig.StartLoad(t, origin, rig.Counters)
	leakCrowd(t, relay, each, (*leakVisitor).partial, (*leakVisitor).full, (*leakVisitor).cutInHandshake, (*leakVisitor).cutWhileWaiting)
	// Too large for the sockets' buffers, so that psyncd is still sending at the cut.
	origin.Fill("large:", 16<<20)
	rig.Reached(t, origin.Offset(), relay)
	refreshNow(t, relay)
	leakCrowd(t, relay, each, (*leakVisitor).cutInTransfer)
	load.Stop()

	rig.Converged(t, origin, relay, replica)
	t.Logf("from %+v\nto   %+v", base, relay.WaitFootprint(base))
	syncs := relay.Status().Counters.DownstreamSyncs
	if full, partial := rig.Count(syncs, status.KindFull), rig.Count(syncs, status.KindPartial); full != 2*each+1 || partial != each {
		t.Errorf("psyncd served %d full and %d partial syncs, want %d and %d", full, partial, 2*each+1, each)
	}
	wantLoads(t, 1, replica)
	wantForks(t, origin, 2)
}

// An open segment keeps its room on the volume after the budget has deleted it.
func TestLeakNoFullSegmentStaysOpenWithoutFsync(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	relay := rig.StartPsyncd(t, origin.Addr, "--pprof", "--fsync", "no", "--max-disk", "8mb")
	relay.WaitLinkUp()
	origin.Churn(1000)
	rig.Converged(t, origin, relay)
	relay.Do("PING")
	base := relay.BaseFootprint()

	for range 3 {
		origin.Churn(2 << 20)
		rig.Converged(t, origin, relay)
		repoint(t, relay, rig.NewLink(t, origin.Addr).Addr) // writes the manifest before the store's own timer does
		rig.Converged(t, origin, relay)
		relay.WaitFootprint(base)
	}
}

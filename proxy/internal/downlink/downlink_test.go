package downlink

import (
	"bufio"
	"context"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/storetest"
	"github.com/psyncd/psyncd/proxy/internal/barrier"
	"github.com/psyncd/psyncd/proxy/internal/fanout"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

const testTimeout = time.Minute

// above stands for the link and the refresher.
type above struct {
	state atomic.Pointer[uplink.State]
	stale atomic.Int64
}

func (a *above) State() uplink.State                       { return *a.state.Load() }
func (a *above) Staleness(replstream.Offset) time.Duration { return time.Duration(a.stale.Load()) }
func (*above) Chain() []string                             { return nil }
func (*above) ReplicaAcked()                               {}
func (*above) Ask(snapshots.Demand) *snapshots.Ticket      { return new(snapshots.Ticket) }
func (*above) Withdraw(*snapshots.Ticket)                  {}
func (*above) Outcome(bool)                                {}
func (*above) ListsOrigin() bool                           { return true }
func (*above) LoadFailed(string)                           {}
func (*above) Yield()                                      {}
func (*above) OriginOffset(context.Context) (replstream.Offset, bool, error) {
	return 0, false, uplink.ErrDown
}

type bench struct {
	*Downlink
	t     *testing.T
	ctx   context.Context
	above *above
	jobs  sync.WaitGroup
	ids   uint64
}

func onBench(t *testing.T, open func(testing.TB) *backlog.Store, units int, cfg Config, test func(*bench)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		store := open(t)
		for range units {
			storetest.Append(t, store)
		}
		ctx, stop := context.WithCancel(t.Context())
		b := &bench{t: t, ctx: ctx, above: new(above)}
		cfg.Timeout, cfg.MaxReplay = testTimeout, func(backlog.State) int64 { return 1 << 30 }
		b.Downlink = New(cfg, Needs{
			Store: store, Link: b.above, Snapshots: b.above, Roster: new(Roster), Barriers: barrier.New(store, zerolog.Nop()), Hub: new(fanout.Hub),
			Pacer: NewPacer(0, 1), Yielder: b.above, Journal: journal.New(zerolog.Nop()), Changed: new(wait.Signal),
		})
		b.link(uplink.State{Name: status.LinkUp, Live: true})
		b.jobs.Go(func() { b.Run(ctx) })
		defer b.jobs.Wait()
		defer stop()
		test(b)
	})
}

func (b *bench) link(state uplink.State) {
	state.Since = time.Now()
	b.above.state.Store(&state)
	b.Changed.Fire()
}

// peer is a replica's end of a connection.
type peer struct {
	*bufio.Reader
	conn net.Conn
	t    *testing.T
}

var anywhere replstream.Position

func at(units int) replstream.Position {
	return replstream.Position{ID: storetest.ID, Offset: replstream.Offset(units * len(storetest.Unit))}
}

func (b *bench) join(from replstream.Position, psync2 bool) peer {
	ours, theirs := net.Pipe()
	b.ids++
	request := Request{ID: b.ids, Conn: ours, R: bufio.NewReader(ours), PSYNC: true, From: from, Offer: replstream.Offer{Port: int(b.ids), PSYNC2: psync2}}
	b.jobs.Go(b.Admit(b.ctx, request))
	return peer{bufio.NewReader(theirs), theirs, b.t}
}

// want reads the next line past the keepalives, which must come in that span of time.
func (p peer) want(prefix string, least, most time.Duration) {
	p.t.Helper()
	began := time.Now()
	line, err := "\n", error(nil)
	for ; line == "\n" && time.Since(began) <= most; line, err = p.ReadString('\n') {
	}
	if err != nil {
		line = err.Error()
	}
	if took := time.Since(began); !strings.HasPrefix(line, prefix) || took < least || took > most+newlineEvery {
		p.t.Fatalf("got %q after %s, want %q after %s to %s", line, took, prefix, least, most)
	}
}

func (p peer) ack(offset replstream.Offset) {
	_, _ = p.conn.Write(replstream.AppendRequest(nil, "REPLCONF", "ACK", strconv.FormatInt(int64(offset), 10)))
}

func (b *bench) keepAlive(p peer) {
	b.jobs.Go(func() {
		for err := error(nil); err == nil && wait.Pause(b.ctx, time.Second, nil); {
			_, err = io.WriteString(p.conn, "\n")
		}
	})
}

func TestAReplicaThatHasAllIsKeptOutWhileTheOriginIsGone(t *testing.T) {
	onBench(t, storetest.Synced, 1, Config{}, func(b *bench) {
		b.link(uplink.State{Name: status.LinkDown})
		b.join(at(1), true).want("-NOMASTERLINK", policy.ShortBreak, policy.ShortBreak+time.Second)
		b.join(at(1), true).want("-NOMASTERLINK", 0, 0)
		b.join(at(0), true).want("+CONTINUE", 0, 0)

		old := b.join(at(1), false)
		old.want("\n", testTimeout, testTimeout)
		b.link(uplink.State{Name: status.LinkUp, Live: true})
		old.want("+CONTINUE", 0, 0)

		b.link(uplink.State{Name: status.LinkHeld, Deliberate: true})
		b.join(at(1), true).want("+CONTINUE", 0, 0)
	})
}

func TestAShortBreakCostsNoDelay(t *testing.T) {
	onBench(t, storetest.Synced, 1, Config{}, func(b *bench) {
		b.link(uplink.State{Name: status.LinkDown})
		const lasts = 1100 * time.Millisecond
		time.AfterFunc(lasts, func() { b.link(uplink.State{Name: status.LinkUp, Live: true}) })
		b.join(at(1), true).want("+CONTINUE", lasts, lasts)
	})
}

func TestWithoutAHistoryAReplicaIsSoonSentOn(t *testing.T) {
	onBench(t, storetest.Empty, 0, Config{}, func(b *bench) {
		b.join(anywhere, true).want("-NOMASTERLINK", policy.ShortBreak, policy.ShortBreak+time.Second)
	})
}

func TestMaxStaleClosesAndTakesBack(t *testing.T) {
	onBench(t, storetest.Synced, 1, Config{MaxStale: 5 * time.Second}, func(b *bench) {
		p := b.join(at(1), true)
		p.want("+CONTINUE", 0, 0)
		p.ack(at(1).Offset)
		b.above.stale.Store(int64(6 * time.Second))
		p.want("EOF", 0, staleCheckEvery)
		time.AfterFunc(time.Second, func() { b.above.stale.Store(0) })
		b.join(at(1), true).want("+CONTINUE", time.Second, time.Second)
	})
}

func TestAToolGetsThePresentOrAnError(t *testing.T) {
	onBench(t, storetest.Synced, 1, Config{}, func(b *bench) {
		b.join(anywhere, false).want("-ERR psyncd cannot get a current snapshot", 0, 0)
		b.join(at(0), false).want("+CONTINUE", 0, 0)
	})
}

func TestKeepalivesHoldNeitherASlotNorAConnectionForEver(t *testing.T) {
	onBench(t, storetest.Synced, 0, Config{}, func(b *bench) {
		stuck := b.join(anywhere, true)
		stuck.want("+FULLRESYNC", 0, 0)
		b.keepAlive(stuck)
		b.join(anywhere, true).want("+FULLRESYNC", testTimeout, testTimeout+3*time.Second)
		time.Sleep(stuckTimes * testTimeout)
		if left := b.Replicas(0); len(left) > 0 {
			b.t.Errorf("still there: %+v", left)
		}
	})
}

func TestAnAckCountsOnlyForWhatWasSent(t *testing.T) {
	onBench(t, storetest.Synced, 2, Config{}, func(b *bench) {
		want := func(what string, offset replstream.Offset) {
			b.t.Helper()
			if time.Sleep(time.Second); b.Roster.Acknowledged(1) != offset {
				b.t.Errorf("%s: %d is acknowledged, want %d", what, b.Roster.Acknowledged(1), offset)
			}
		}
		p := b.join(anywhere, true)
		p.want("+FULLRESYNC", 0, 0)
		p.ack(1 << 40)
		want("before the snapshot", 0)
		p.want("$", 0, 0)
		_, err := p.Discard(len(rdbstream.Empty()) + int(at(2).Offset))
		storetest.Must(b.t, err)
		p.ack(1 << 40)
		want("after the stream", at(2).Offset)
	})
}

func TestTally(t *testing.T) {
	second := func(n int) time.Time { return time.Unix(int64(n), 0) }
	later := vote{name: "nat:1", port: 1, since: second(10), endOnArrival: 100, acked: 150, lastAck: second(12)}
	for name, tc := range map[string]struct {
		earlier vote
		want    replstream.Offset
	}{
		"another replica behind the address":  {vote{name: "nat:1", port: 1, acked: 140, lastAck: second(12)}, 140},
		"its own old connection":              {vote{name: "nat:1", port: 1, acked: 100, lastAck: second(9)}, 0},
		"an old ACK that arrives late":        {vote{name: "nat:1", port: 1, acked: 100, lastAck: second(12)}, 0},
		"its old connection, from elsewhere":  {vote{name: "old:1", port: 1, acked: 100, lastAck: second(9)}, 0},
		"another host's replica on that port": {vote{name: "other:1", port: 1, acked: 90, lastAck: second(11)}, 90},
	} {
		if got := tally([]vote{tc.earlier, later}, 2); got != tc.want {
			t.Errorf("%s: two have %d, want %d", name, got, tc.want)
		}
	}
}

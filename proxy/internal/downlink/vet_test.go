package downlink

import (
	"os"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/storetest"
	"github.com/psyncd/psyncd/proxy/internal/barrier"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/replstream"
)

func endsInBarrier(t testing.TB) *backlog.Store {
	store := storetest.Synced(t)
	storetest.Must(t, store.Append(replstream.AppendRequest(nil, "CLUSTER", "FLUSHSLOT", "5"), 0), store.Flush())
	return store
}

func TestAReplicaAtABarrierIsSentOnWhileTheOriginIsGone(t *testing.T) {
	onBench(t, endsInBarrier, 0, Config{}, func(b *bench) {
		stopped := b.join(at(0), true)
		stopped.want("\n", testTimeout, testTimeout)
		if members := b.Roster.Members(); len(members) != 1 || members[0].From != anywhere {
			b.t.Errorf("it passes for one that is about to resume: %+v", members)
		}
		b.link(uplink.State{Name: status.LinkDown})
		stopped.want("-NOMASTERLINK", 0, newlineEvery)
		b.join(anywhere, true).want("-NOMASTERLINK", policy.ShortBreak, policy.ShortBreak+time.Second)
	})
}

// badDisk fails each scan for barriers, once wait has returned.
type badDisk struct {
	barrier.Store
	wait func()
}

func (d badDisk) Resume(replstream.Position) (*backlog.Reader, error) {
	d.wait()
	return nil, backlog.ErrUnreadable
}

func (badDisk) Full(bool) (*backlog.Reader, error) { return nil, backlog.ErrUnreadable }

func TestASnapshotThatCouldNotBeInspectedIsNotCurrent(t *testing.T) {
	onBench(t, storetest.Synced, 0, Config{}, func(b *bench) {
		w := newWaiter(&replica{d: b.Downlink, ctx: b.ctx})
		for store, want := range map[barrier.Store]bool{b.Store.(barrier.Store): true, &badDisk{Store: b.Store.(barrier.Store)}: false} {
			b.Barriers = barrier.New(store, zerolog.Nop())
			if got := w.suitsCurrent(b.Store.State().Snapshot, new(snapshots.Demand)); got != want {
				b.t.Errorf("%T: it suits: %t", store, got)
			}
		}
	})
}

func TestAScanThatFailsOrHangsKeepsNoReplicaForEver(t *testing.T) {
	onBench(t, storetest.Synced, 1, Config{}, func(b *bench) {
		store := b.Store.(barrier.Store)
		b.Barriers = barrier.New(badDisk{store, func() {}}, zerolog.Nop())
		b.join(at(0), true).want("-NOMASTERLINK", policy.ShortBreak, policy.ShortBreak+time.Second)

		b.Barriers = barrier.New(badDisk{store, func() { <-b.ctx.Done() }}, zerolog.Nop())
		p := b.join(at(0), true)
		storetest.Must(b.t, p.conn.SetReadDeadline(time.Now().Add(3*testTimeout)))
		p.want("\n", testTimeout-2*time.Second, testTimeout-2*time.Second)
		var last time.Time
		for _, err := p.ReadByte(); !os.IsTimeout(err); _, err = p.ReadByte() {
			storetest.Must(b.t, err)
			last = time.Now()
		}
		if silence := time.Since(last); silence < testTimeout {
			b.t.Errorf("the keepalives went on until %s ago", silence)
		}
	})
}

package snapshots

import (
	"context"
	"errors"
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
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
)

type steadyLink struct{ down atomic.Bool }

func (l *steadyLink) State() uplink.State {
	if l.down.Load() {
		return uplink.State{Name: status.LinkDown}
	}
	return uplink.State{Name: status.LinkUp, Live: true}
}
func (*steadyLink) Chain() []string       { return []string{"us"} }
func (*steadyLink) Term() context.Context { return context.Background() }
func (*steadyLink) Resync()               {}

// bench is a Refresher whose origin takes a set time over each snapshot.
type bench struct {
	*Refresher
	t     *testing.T
	link  *steadyLink
	takes time.Duration
	fails atomic.Bool
	forks atomic.Int64
}

func onBench(t *testing.T, takes time.Duration, before []Source, test func(*bench)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		store := storetest.Synced(t)
		storetest.Append(t, store)
		b, gate := &bench{t: t, link: new(steadyLink), takes: takes}, NewGate(store.Fits)
		origin := Source{Name: remote.Origin, Kind: remote.Origin, Fetch: func(context.Context, Order) error {
			b.forks.Add(1)
			time.Sleep(takes)
			if gate.forked(takes, true); b.fails.Load() {
				return errors.New("cut short")
			}
			return nil
		}}
		b.Refresher = New(Config{MaxReplay: func(backlog.State) int64 { return 1 << 30 }}, Needs{
			Store: store, Link: b.link, Gate: gate, Barriers: barrier.New(store, zerolog.Nop()), Journal: journal.New(zerolog.Nop()), Changed: new(wait.Signal),
		}, append(before, origin))
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { b.Run(ctx) })
		defer running.Wait()
		defer stop()
		test(b)
	})
}

func (b *bench) ask(motive Motive) *Ticket {
	return b.Ask(Demand{Motive: motive, AtLeast: 1, ID: storetest.ID, Refusable: motive == Backup})
}

// want checks when and how the tickets are answered, and the forks so far.
func (b *bench) want(after time.Duration, err error, forks int64, tickets ...*Ticket) {
	b.t.Helper()
	began := time.Now()
	for _, t := range tickets {
		if <-t.Done; !errors.Is(t.Err, err) {
			b.t.Errorf("the answer is %v, want %v", t.Err, err)
		}
	}
	if took := time.Since(began); took != after || b.forks.Load() != forks {
		b.t.Errorf("answered after %s and %d forks, want %s and %d", took, b.forks.Load(), after, forks)
	}
}

func TestTheOriginRestsAndAllWhoAskShareTheNextFork(t *testing.T) {
	onBench(t, 10*time.Second, nil, func(b *bench) {
		b.want(b.takes, nil, 1, b.ask(Backup))
		early := b.ask(Backup)
		time.Sleep(29 * time.Second)
		b.want(time.Second+b.takes, nil, 2, early, b.ask(Backup), b.ask(NoSnapshot))
	})
}

func TestTheShortestRestIsTwoSeconds(t *testing.T) {
	onBench(t, time.Millisecond, nil, func(b *bench) {
		b.want(b.takes, nil, 1, b.ask(Backup))
		b.want(leastRest+b.takes, nil, 2, b.ask(Backup))
	})
}

func TestTheOperatorDoesNotWaitForTheRest(t *testing.T) {
	onBench(t, time.Minute, nil, func(b *bench) {
		b.want(b.takes, nil, 1, b.ask(Backup))
		waiting := b.ask(Backup)
		synctest.Wait()
		b.want(b.takes, nil, 2, b.ask(Operator))
		b.Withdraw(waiting)
	})
}

func TestNoForkForOneWhoLeftDuringTheRest(t *testing.T) {
	onBench(t, time.Second, nil, func(b *bench) {
		b.want(b.takes, nil, 1, b.ask(Backup))
		gone := b.ask(Backup)
		time.Sleep(time.Second)
		b.Withdraw(gone)
		time.Sleep(time.Minute)
		b.want(0, nil, 1)
	})
}

func TestALongReplayIsPreferredToALongRest(t *testing.T) {
	onBench(t, time.Second, nil, func(b *bench) {
		b.Gate.forked(time.Minute, true)
		b.want(0, errResting, 0, b.ask(LongReplay))
	})
}

func TestFailedRefreshesBackOff(t *testing.T) {
	onBench(t, time.Millisecond, nil, func(b *bench) {
		b.fails.Store(true)
		for began := time.Now(); time.Since(began) < 10*time.Minute; {
			<-b.ask(NoSnapshot).Done
		}
		if n := b.forks.Load(); n < 5 || n > 12 {
			b.t.Errorf("%d forks in ten minutes", n)
		}
	})
}

func TestWithoutALinkABackupIsRefusedAndAReplicaWaits(t *testing.T) {
	onBench(t, time.Second, nil, func(b *bench) {
		b.link.down.Store(true)
		replica := b.ask(NoSnapshot)
		b.want(0, uplink.ErrDown, 0, b.ask(Backup))
		time.Sleep(time.Minute + time.Millisecond)
		b.link.down.Store(false)
		b.Changed.Fire()
		b.want(b.takes, nil, 1, replica)
	})
}

func TestAStalledSourceReleasesThoseWhoCanDoWithout(t *testing.T) {
	stuck := Source{Name: "stuck", Kind: "replica", Fetch: func(_ context.Context, d Order) error {
		time.Sleep(12 * time.Second)
		d.Stalled()
		time.Sleep(time.Minute)
		return remote.ErrStalled
	}}
	onBench(t, time.Second, []Source{stuck}, func(b *bench) {
		needs, prefers := b.ask(NoSnapshot), b.ask(LongReplay)
		b.want(12*time.Second, remote.ErrStalled, 0, prefers)
		b.want(time.Minute+b.takes, nil, 1, needs)
	})
}

func TestAPeerNeverCostsOurOriginAFork(t *testing.T) {
	broken := errors.New("no replica is fit")
	onBench(t, time.Second, []Source{{Name: "replicas", Kind: "replica", Fetch: func(context.Context, Order) error { return broken }}}, func(b *bench) {
		b.want(0, broken, 0, b.Ask(Demand{Motive: NoSnapshot, AtLeast: 1, ID: storetest.ID, Refusable: true, ForPeer: true}))
		b.want(b.takes, nil, 1, b.ask(Backup))
	})
}

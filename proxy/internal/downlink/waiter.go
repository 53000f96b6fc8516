package downlink

import (
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/proxy/internal/wait"
)

// waiter keeps a replica alive with newlines while it has no answer. An error or
// a closed socket would cost an older replica its position. It holds a ticket or
// a place in the queue for transfers, never both.
type waiter struct {
	r           *replica
	changes     *wait.Watch
	lastNewline time.Time
	// lastLook is when wait last returned, and so the answer was last decided.
	lastLook  time.Time
	announced string

	ticket     *snapshots.Ticket
	filed      snapshots.Demand
	refreshErr error
	slot       *slot

	// noOlder says that no snapshot in an older format is to be had.
	noOlder bool
	// vetted is the snapshot that the replica was found able to take.
	vetted *backlog.Snapshot
}

// lookAgainAfter is how long a sleeper goes without a look at its answer if nothing wakes it.
const lookAgainAfter = 30 * time.Second

func newWaiter(r *replica) *waiter {
	return &waiter{r: r, changes: r.d.Changed.Watch(), lastNewline: time.Now()}
}

// demand files d unless it is filed, and reports whether it has been answered.
func (w *waiter) demand(d snapshots.Demand) (answered bool) {
	if w.filed.Motive != d.Motive || w.filed.Older != d.Older || (d.Refusable && !w.filed.Refusable) {
		w.withdraw()
	}
	w.freeSlot()
	if w.ticket == nil {
		w.ticket, w.filed = w.r.d.Snapshots.Ask(d), d
	}
	select {
	case <-w.ticket.Done:
		w.refreshErr, w.ticket = w.ticket.Err, nil
		return true
	default:
		return false
	}
}

func (w *waiter) withdraw() {
	if w.ticket != nil {
		w.r.d.Snapshots.Withdraw(w.ticket)
		w.ticket = nil
	}
}

// openFull returns nil if there is no transfer slot or no snapshot just now.
func (w *waiter) openFull(stream bool) *backlog.Reader {
	w.withdraw()
	if w.slot == nil {
		w.slot = w.r.d.Pacer.queue()
	}
	if !w.slot.held() {
		return nil
	}
	reader, _ := w.r.d.Store.Full(stream)
	return reader
}

func (w *waiter) freeSlot() {
	if w.slot != nil {
		w.slot.free()
		w.slot = nil
	}
}

func (w *waiter) close() {
	w.withdraw()
	w.freeSlot()
}

func (w *waiter) newline() error {
	w.lastNewline = time.Now()
	return w.r.out.WriteString("\n")
}

// wait returns when something may have changed.
func (w *waiter) wait(what, reason string, detail func() string) error {
	r := w.r
	r.noteKeptOut()
	if w.announced != what {
		w.announced = what
		r.d.Journal.Log.Info().Str("peer", r.name()).Str("for", what).Str("reason", reason).Str("detail", detail()).Msg("replica waits")
	}
	var awaited <-chan struct{}
	interval, sleeps := time.Until(r.d.nextNewline(w.lastNewline)), true
	switch {
	case w.ticket != nil:
		awaited = w.ticket.Done
	case w.slot != nil && !w.slot.seen:
		awaited = w.slot.granted
	case reason == policy.NoHistory:
	case reason == policy.OriginGone:
		sleeps = false
	default:
		interval, sleeps = wait.PollEvery, false // it waits for the stream to move
	}
	// Early on, its answer also changes with the time that it has waited.
	if sleeps && interval > 0 && r.socket >= 0 && w.lastLook.Sub(r.since) > policy.ShortBreak {
		leave := r.d.sleepers.join(w)
		w.changes.Wait(r.ctx, lookAgainAfter, awaited)
		leave()
	} else {
		w.changes.Wait(r.ctx, interval, awaited)
	}
	if w.lastLook = time.Now(); r.ctx.Err() != nil || w.lastLook.Before(r.d.nextNewline(w.lastNewline)) {
		return r.ctx.Err()
	}
	return w.newline()
}

package proxy

import (
	"time"

	"github.com/psyncd/psyncd/backlog"
)

// waiter keeps a replica alive with newlines while it has no answer. An error or
// a closed socket would cost an older replica its position.
type waiter struct {
	r           *replica
	changed     <-chan struct{}
	lastNewline time.Time
	announced   string

	ticket     *ticket
	refreshErr error
	hasSlot    bool
	wantsSlot  bool
}

const newlineEvery = time.Second

// demand files d unless it is filed, and reports whether it has been settled.
func (w *waiter) demand(d demand) (settled bool) {
	if w.ticket != nil && w.ticket.motive != d.motive {
		w.withdraw()
	}
	w.freeSlot()
	if w.ticket == nil {
		w.ticket = w.r.s.refresher.ask(d)
	}
	select {
	case <-w.ticket.done:
		w.refreshErr, w.ticket = w.ticket.err, nil
		return true
	default:
		return false
	}
}

func (w *waiter) withdraw() {
	if w.ticket != nil {
		w.r.s.refresher.withdraw(w.ticket)
		w.ticket = nil
	}
}

// openFull returns nil if there is no transfer slot or no snapshot just now.
func (w *waiter) openFull(stream bool) *backlog.Reader {
	w.withdraw()
	w.hasSlot = w.hasSlot || w.r.s.pacer.trySlot()
	if w.wantsSlot = !w.hasSlot; w.wantsSlot {
		return nil
	}
	reader, _ := w.r.s.store.Full(stream)
	return reader
}

func (w *waiter) freeSlot() {
	if w.hasSlot {
		w.hasSlot = false
		w.r.s.pacer.freeSlot()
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
	if w.announced != what {
		w.announced = what
		r.s.log.Info().Str("peer", r.name()).Str("for", what).Str("reason", reason).Str("detail", detail()).Msg("replica waits")
	}
	var settled <-chan struct{}
	var slots chan<- struct{}
	interval := pollEvery
	if w.ticket != nil {
		settled, interval = w.ticket.done, newlineEvery/4
	}
	if w.wantsSlot {
		slots, interval, w.wantsSlot = r.s.pacer.slots, newlineEvery/4, false
	}
	timer := time.NewTimer(interval)
	defer timer.Stop()
	select {
	case <-r.ctx.Done():
		return r.ctx.Err()
	case slots <- struct{}{}:
		w.hasSlot = true
	case <-w.changed:
	case <-settled:
	case <-timer.C:
	}
	if time.Since(w.lastNewline) >= min(newlineEvery/2, r.s.cfg.ReplTimeout/4) {
		return w.newline()
	}
	return nil
}

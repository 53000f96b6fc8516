package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

func (c *session) sync([]string) { c.replicate(false, replstream.Position{}) }

func (c *session) psync(args []string) {
	from, err := replstream.ParsePSYNC(args)
	if err != nil {
		c.s.journal.Decide(status.Decision{
			Side: status.SideDownstream, Peer: c.conn.RemoteAddr().String(), Kind: status.KindRefused, Reason: "failover", Detail: err.Error(),
		})
		c.fail("ERR %v", err)
		return
	}
	c.replicate(true, from)
}

// replicate turns the session into a replica, for the rest of the connection.
func (c *session) replicate(psync bool, from replstream.Position) {
	c.leaveChannel()
	if c.over = true; c.flush() != nil {
		return
	}
	_ = c.conn.SetDeadline(time.Time{})
	s := c.s
	r := &replica{
		s: s, id: c.id, conn: c.conn, out: wire.NewSender(c.conn), offer: c.offer, ip: c.offer.IP, since: time.Now(),
		psync: psync, state: status.ReplicaWaiting,
		// An old redis-cli sends a bare SYNC both for --rdb and for --replica.
		backup: c.offer.SnapshotOnly || (!psync && c.offer.Port == 0 && !c.offer.StreamOnly),
	}
	if r.ip == "" {
		r.ip, _, _ = net.SplitHostPort(c.conn.RemoteAddr().String())
	}
	r.ctx, r.drop = context.WithCancelCause(c.ctx)
	context.AfterFunc(r.ctx, func() { wire.Abort(c.conn) })
	remove := s.replicas.add(r)
	if c.toldChain != nil && !r.backup && !slices.Equal(c.toldChain, s.link.currentChain()) {
		r.drop(errChainChanged)
	}
	var listener sync.WaitGroup
	listener.Go(func() { r.drop(r.listen(c)) })

	err := r.serve(from)
	if cause := context.Cause(r.ctx); cause != nil && err != nil {
		err = cause // the error is only that of the closed socket
	}
	remove()
	if err != nil {
		r.report(err)
	}
	if err == nil || errors.Is(err, backlog.ErrNewID) {
		// What was sent is good, and a reset could still discard it.
		wire.CloseWrite(c.conn)
		pause(r.ctx, s.cfg.ReplTimeout, nil)
	}
	r.drop(err)
	listener.Wait()
}

// serve returns nil if the peer has had all that it will get.
func (r *replica) serve(from replstream.Position) error {
	w := &waiter{r: r, lastNewline: time.Now()}
	defer w.close()
	switch {
	case r.offer.StreamOnly:
		return r.serveStreamOnly(w)
	case r.backup:
		return r.serveBackup(w)
	}
	return r.serveReplica(w, policy.Ask{From: from, PSYNC2: r.offer.PSYNC2})
}

func (r *replica) serveReplica(w *waiter, ask policy.Ask) error {
	s := r.s
	for {
		w.changed = s.changed.next()
		state, link := s.store.State(), s.link.current()
		ask.Waited = time.Since(r.since)
		action, reason := policy.Answer(ask, policy.Holding{
			History: state.History, Snapshot: state.Snapshot, MaxReplay: s.maxReplay(state),
			LinkUp: link.name == status.LinkUp, LinkFor: time.Since(link.since), Patience: s.cfg.ReplTimeout / 4,
		})
		detail := func() string {
			return fmt.Sprintf("it asked for %s; we hold %s and %s", describe(ask.From), describeHistory(state.History), describeSnapshot(state))
		}
		waitsFor := "the stream"
		// Where the store has moved on since State, the next round decides anew.
		switch action {
		case policy.Continue:
			if reader, err := s.store.Resume(ask.From); err == nil {
				w.close()
				r.decide(status.KindPartial, reason, detail(), "replid", reader.ID, "offset", ask.From.Offset, "behind_bytes", state.End-ask.From.Offset)
				return r.feed(reader, r.offer.ContinueLine(reader.ID), nil)
			}
		case policy.Full:
			waitsFor = "a transfer slot"
			if reader := w.openFull(true); reader != nil {
				if w.refreshErr != nil {
					return r.sendFull(w, reader, status.KindFull, reason, fmt.Sprintf("%s; no refresh: %v", detail(), w.refreshErr))
				}
				return r.sendFull(w, reader, status.KindFull, reason, detail())
			}
		case policy.Prefer:
			waitsFor = "a refresh"
			if ask.Refreshed = w.demand(demand{motive: longReplay, atLeast: state.End - replstream.Offset(s.maxReplay(state)), id: state.ID}); ask.Refreshed {
				continue
			}
		case policy.Need:
			waitsFor = "a refresh"
			// The margin keeps a stored snapshot from falling off our backlog on its way here.
			ask.Refreshed = w.demand(demand{motive: noSnapshot, atLeast: state.Start + (state.End-state.Start)/8, id: state.ID}) || ask.Refreshed
		case policy.Later:
			return r.refuse(reason, "NOMASTERLINK Can't SYNC while not connected with my master", detail())
		case policy.Wait:
			w.withdraw()
		}
		if err := w.wait(waitsFor, reason, detail); err != nil {
			return err
		}
	}
}

// serveBackup sends a snapshot that is no older than the request or, to a psyncd
// that says what would do, no older than that.
func (r *replica) serveBackup(w *waiter) error {
	s := r.s
	d, stored, err := r.backupDemand(w)
	detail := func() string {
		return fmt.Sprintf("it needs a snapshot at %d or later; we hold %s", d.atLeast, describeSnapshot(s.store.State()))
	}
	// A refresh may join a save that was already running, so it gets a second try.
	for tries := 0; err == nil; {
		w.changed = s.changed.next()
		snapshot, waitsFor := s.store.State().Snapshot, "a refresh"
		switch {
		case stored && snapshot != nil && snapshot.Offset >= d.atLeast:
			waitsFor = "a transfer slot"
			if reader := w.openFull(!r.offer.SnapshotOnly); reader != nil && reader.Snapshot.Offset >= d.atLeast {
				return r.sendFull(w, reader, status.KindBackup, d.motive.String(), detail())
			} else if reader != nil {
				reader.Close()
			}
		case r.offer.Want != nil && r.offer.Want.Stored:
			err = errors.New("the stored one is too old")
			continue
		case tries == 2:
			err = errors.New("no source gave one that is new enough")
			continue
		case w.demand(d):
			tries, stored, err = tries+1, true, w.refreshErr
			continue
		}
		if err := w.wait(waitsFor, d.motive.String(), detail); err != nil {
			return err
		}
	}
	return r.refuse("no_current_snapshot", "ERR psyncd cannot get a current snapshot: "+err.Error(), fmt.Sprintf("%s; %v", detail(), err))
}

// backupDemand also says whether a snapshot that is already stored may do.
func (r *replica) backupDemand(w *waiter) (d demand, stored bool, err error) {
	state, link := r.s.store.State(), r.s.link.current()
	d = demand{motive: backup, id: state.ID, refusable: true}
	if want := r.offer.Want; want != nil {
		// A child is past our end only on a history that we have left, and no refresh gets there.
		if d.atLeast = want.AtLeast; !want.Stored {
			d.atLeast = min(d.atLeast, state.End)
		}
		if d.motive = noSnapshot; want.Optional {
			d.motive = longReplay
		}
		return d, true, nil
	}
	if link.legacy && link.name == status.LinkUp {
		return d, false, nil
	}
	stop := every(newlineEvery, func() { _ = w.newline() })
	defer stop()
	d.atLeast, stored, err = r.s.link.offset(r.ctx)
	if errors.Is(err, errNoOffset) && slices.Contains(r.s.cfg.SnapshotFrom, SourceOrigin) {
		d.originOnly = true
		return d, false, nil
	}
	return d, stored, err
}

func (r *replica) refuse(reason, reply, detail string) error {
	r.decide(status.KindRefused, reason, detail)
	return r.out.WriteString(errorLine(reply))
}

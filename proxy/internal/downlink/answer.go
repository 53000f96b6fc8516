package downlink

import (
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

// serve returns nil if the peer has had all that it will get.
func (r *replica) serve() error {
	w := newWaiter(r)
	defer w.close()
	switch {
	case r.Offer.StreamOnly:
		return r.serveStreamOnly(w)
	case r.backup:
		return r.serveBackup(w)
	}
	return r.serveReplica(w, policy.Ask{From: r.From, PSYNC2: r.Offer.PSYNC2})
}

func (r *replica) serveReplica(w *waiter, ask policy.Ask) error {
	for {
		state, link := r.d.Store.State(), r.d.Link.State()
		ask.Waited = time.Since(r.since)
		action, reason, waitsFor := w.answer(ask, policy.Holding{
			History: state.History, Snapshot: state.Snapshot, MaxReplay: r.d.cfg.MaxReplay(state),
			LinkUp: link.Up(), LinkFor: time.Since(link.Since), Patience: r.d.cfg.Timeout / 4,
		})
		detail := func() string {
			return fmt.Sprintf("it asked for %s; we hold %s and %s", journal.Position(ask.From), journal.History(state.History), journal.Snapshot(state))
		}
		// Where the store has moved on since State, the next round decides anew.
		switch action {
		case policy.Continue:
			if reader, err := r.d.Store.Resume(ask.From); err == nil && w.mayStart(reader) {
				w.close()
				r.decide(status.KindPartial, reason, detail(), "replid", reader.ID, "offset", ask.From.Offset, "behind_bytes", state.End-ask.From.Offset)
				return r.feed(reader, r.Offer.ContinueLine(reader.ID), nil)
			}
		case policy.Full:
			waitsFor = "a transfer slot"
			if reader := w.openFull(true); reader != nil && w.mayStart(reader) {
				if w.refreshErr != nil {
					return r.sendFull(w, reader, status.KindFull, reason, fmt.Sprintf("%s; no refresh: %v", detail(), w.refreshErr))
				}
				return r.sendFull(w, reader, status.KindFull, reason, detail())
			}
		case policy.Prefer:
			waitsFor = "a refresh"
			if ask.Refreshed = w.demand(snapshots.Demand{Motive: snapshots.LongReplay, AtLeast: state.End - replstream.Offset(r.d.cfg.MaxReplay(state)), ID: state.ID}); ask.Refreshed {
				continue
			}
		case policy.Need:
			waitsFor = "a refresh"
			// The margin keeps a stored snapshot from falling off our backlog on its way here.
			ask.Refreshed = w.demand(snapshots.Demand{Motive: snapshots.NoSnapshot, AtLeast: state.Start + (state.End-state.Start)/8, ID: state.ID}) || ask.Refreshed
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
	d, stored, err := r.backupDemand(w)
	detail := func() string {
		return fmt.Sprintf("it needs a snapshot at %d or later; we hold %s", d.AtLeast, journal.Snapshot(r.d.Store.State()))
	}
	// A refresh may join a save that was already running, so it gets a second try.
	for tries := 0; err == nil; {
		snapshot, waitsFor := r.d.Store.State().Snapshot, "a refresh"
		switch {
		case w.suitsBackup(snapshot, &d) && stored:
			waitsFor = "a transfer slot"
			if reader := w.openFull(!r.Offer.SnapshotOnly); reader != nil && w.suitsBackup(reader.Snapshot, &d) {
				return r.sendFull(w, reader, status.KindBackup, d.Motive.String(), detail())
			} else if reader != nil {
				reader.Close()
			}
		case r.Offer.Want != nil && r.Offer.Want.Stored:
			err = errors.New("the stored one is too old")
			continue
		case tries == 2:
			err = errors.New("no source gave one that is new enough")
			continue
		case w.demandReadable(d):
			tries, stored, err = tries+1, true, w.refreshErr
			continue
		}
		if err := w.wait(waitsFor, d.Motive.String(), detail); err != nil {
			return err
		}
	}
	return r.refuse("no_current_snapshot", "ERR psyncd cannot get a current snapshot: "+err.Error(), fmt.Sprintf("%s; %v", detail(), err))
}

// backupDemand also says whether a snapshot that is already stored may do.
func (r *replica) backupDemand(w *waiter) (d snapshots.Demand, stored bool, err error) {
	state, link := r.d.Store.State(), r.d.Link.State()
	d = snapshots.Demand{Motive: snapshots.Backup, ID: state.ID, Refusable: true}
	if want := r.Offer.Want; want != nil {
		// A child is past our end only on a history that we have left, and no refresh gets there.
		if d.AtLeast = want.AtLeast; !want.Stored {
			d.AtLeast = min(d.AtLeast, state.End)
		}
		if d.Motive = snapshots.NoSnapshot; want.Optional {
			d.Motive = snapshots.LongReplay
		}
		return d, true, nil
	}
	if link.Legacy && link.Up() {
		return d, false, nil
	}
	stop := wait.Every(newlineEvery, func() { _ = w.newline() })
	defer stop()
	d.AtLeast, stored, err = r.d.Link.OriginOffset(r.ctx)
	if errors.Is(err, uplink.ErrNoOffset) && r.d.Snapshots.ListsOrigin() {
		d.OriginOnly = true
		return d, false, nil
	}
	return d, stored, err
}

func (r *replica) refuse(reason, reply, detail string) error {
	r.decide(status.KindRefused, reason, detail)
	return r.out.WriteString(errorLine(reply))
}

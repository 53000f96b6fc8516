package downlink

import (
	"fmt"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/replstream"
)

// answer refuses, or sends all that comes before the stream.
func (r *replica) answer(w *waiter) error {
	switch {
	case r.Offer.StreamOnly:
		return r.serveStreamOnly(w)
	case r.backup:
		return r.serveCurrent(w, status.KindBackup, "")
	}
	return r.serveReplica(w, policy.Ask{From: r.From, PSYNC2: r.Offer.PSYNC2, StoredOnly: r.Offer.Want != nil})
}

func (r *replica) serveReplica(w *waiter, ask policy.Ask) error {
	for {
		state, link := r.d.Store.State(), r.d.Link.State()
		r.tool.Store(r.isTool(state))
		ask.Waited, ask.WantsPresent = time.Since(r.since), r.tool.Load() || (r.d.cfg.NoReplay && !ask.StoredOnly)
		action, reason, waitsFor := w.answer(ask, policy.Holding{
			History: state.History, Snapshot: state.Snapshot, MaxReplay: r.d.cfg.MaxReplay(state),
			LinkUp: link.Up(), LinkFor: time.Since(link.Since), Patience: r.d.cfg.Timeout / 4,
			Cut: !link.Live && !link.Deliberate, Stale: r.d.tooStale(link, state.End), KeepOut: state.Budget / 8,
			Staleness: r.d.Link.Staleness(state.End),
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
				return r.accept(reader, r.Offer.ContinueLine(reader.ID), nil)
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
			d := snapshots.Demand{Motive: snapshots.NoSnapshot, AtLeast: earliestUseful(state), ID: state.ID}
			// Without the origin the wait may have no end, while another psyncd could serve it.
			d.Refusable = ask.PSYNC2 && !link.Live && !ask.Refreshed
			if w.demand(d) {
				ask.Refreshed = true
			}
		case policy.Current:
			return r.serveCurrent(w, status.KindFull, reason)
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

// earliestUseful leaves a margin that keeps another psyncd's stored snapshot from falling off
// our backlog on its way here. In a store with room, the margin would only cost the origin a fork.
func earliestUseful(state backlog.State) replstream.Offset {
	held := state.End - state.Start
	if int64(held)+state.SnapshotSize < state.Budget/2 {
		return state.Start
	}
	return state.Start + held/8
}

func (r *replica) refuse(reason, reply, detail string) error {
	r.decide(status.KindRefused, reason, detail)
	return r.out.WriteString(errorLine(reply))
}

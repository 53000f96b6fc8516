package downlink

import (
	"errors"
	"fmt"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
)

// This file serves those who take a snapshot for the present: backups, tools,
// and with --max-replay none every replica.

// firstPSYNC2RDB is the RDB version of Redis 4.0, from which on every server offers psync2.
const firstPSYNC2RDB = "REDIS0008"

// isTool reports whether the peer is a program that only poses as a replica.
func (r *replica) isTool(state backlog.State) bool {
	if r.Tool || r.Offer.PSYNC2 {
		return r.Tool
	}
	// Valkey's magic sorts after Redis's.
	return r.d.Link.State().Modern || len(state.Earlier) > 0 || (state.Snapshot != nil && state.Snapshot.Version >= firstPSYNC2RDB)
}

// serveCurrent sends a snapshot that is no older than the request or, to a psyncd
// that says what would do, no older than that. Kind and reason are for the journal.
func (r *replica) serveCurrent(w *waiter, kind, reason string) error {
	w.close()
	d, stored, err := r.currentDemand(w)
	if kind == status.KindBackup {
		reason = d.Motive.String()
	}
	detail := func() string {
		return fmt.Sprintf("it needs a snapshot at %d or later; we hold %s", d.AtLeast, journal.Snapshot(r.d.Store.State()))
	}
	// A refresh may join a save that was already running, so it gets a second try.
	for tries := 0; err == nil; {
		snapshot, waitsFor := r.d.Store.State().Snapshot, "a refresh"
		switch {
		case w.suitsCurrent(snapshot, &d) && stored:
			waitsFor = "a transfer slot"
			if reader := w.openFull(!r.Offer.SnapshotOnly); reader != nil && w.suitsCurrent(reader.Snapshot, &d) {
				return r.sendFull(w, reader, kind, reason, detail())
			} else if reader != nil {
				reader.Close()
			}
		case r.Offer.Want != nil && r.Offer.Want.Stored && !r.Offer.Want.SpareOrigin:
			err = errors.New("the stored one is too old")
			continue
		case tries == 2:
			err = errors.New("no source gave one that is new enough")
			continue
		case w.demandReadable(d):
			tries, stored, err = tries+1, true, w.refreshErr
			continue
		}
		if err := w.wait(waitsFor, reason, detail); err != nil {
			return err
		}
	}
	code := "ERR"
	if !r.backup && r.Offer.PSYNC2 {
		code = "NOMASTERLINK" // after any other error a replica falls back to SYNC
	}
	return r.refuse("no_current_snapshot", code+" psyncd cannot get a current snapshot: "+err.Error(), fmt.Sprintf("%s; %v", detail(), err))
}

// currentDemand also says whether a snapshot that is already stored may do.
func (r *replica) currentDemand(w *waiter) (d snapshots.Demand, stored bool, err error) {
	state, link := r.d.Store.State(), r.d.Link.State()
	d = snapshots.Demand{Motive: snapshots.Backup, ID: state.ID, Refusable: true}
	if want := r.Offer.Want; want != nil && r.backup {
		// A child is past our end only on a history that we have left, and no refresh gets there.
		if d.AtLeast = want.AtLeast; !want.Stored {
			d.AtLeast = min(d.AtLeast, state.End)
		}
		if d.Motive = snapshots.NoSnapshot; want.Optional {
			d.Motive = snapshots.LongReplay
		}
		if d.ForPeer = want.SpareOrigin; d.ForPeer && want.Optional {
			d.Motive = snapshots.AheadOfNeed // the origin's pauses do not apply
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

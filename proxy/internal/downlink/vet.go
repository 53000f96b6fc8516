package downlink

import (
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

// This file keeps from a replica what it cannot take: a command that only
// Cluster nodes run, a snapshot of a slot import, or one in too new a format.

var errBarrier = errors.New("the next command changes the data on Cluster nodes only, so it needs a full sync from a later snapshot")

// held is the action for a replica that vet keeps waiting.
const held policy.Action = -1

const theDisk = "the disk"

// standalone reports whether the peer must stop at a barrier. A psyncd that
// stops its own replicas need not, nor one that only looks at the stream.
func (r *replica) standalone() bool {
	return !r.Offer.Barriers && !r.Offer.StreamOnly && !r.backup
}

// answer is policy.Answer, but for what the replica cannot take. For the action
// held, waitsFor says what is awaited.
func (w *waiter) answer(ask policy.Ask, h policy.Holding) (action policy.Action, reason, waitsFor string) {
	r := w.r
	action, reason = policy.Answer(ask, h)
	if action == policy.Continue && r.standalone() {
		if barred, err := w.barred(ask.From.Offset); err != nil {
			w.withdraw()
			return hold(ask, h, reason, theDisk)
		} else if barred {
			ask.From, reason = replstream.Position{}, policy.ClusterCommand
			action, _ = policy.Answer(ask, h)
		}
	}
	if action != policy.Full && action != policy.Prefer && action != policy.Need && action != policy.Current {
		return action, reason, "the stream"
	}
	if r.d.loads.pause(r, time.Now()) > 0 {
		w.close()
		return held, reason, "a pause after its failed loads"
	}
	if r.standalone() {
		if waitsFor = w.vet(action, h); waitsFor != "" {
			return hold(ask, h, reason, waitsFor)
		}
	}
	return action, reason, ""
}

// hold keeps a replica waiting, unless that may have no end while another psyncd could serve it.
func hold(ask policy.Ask, h policy.Holding, reason, waitsFor string) (policy.Action, string, string) {
	switch {
	case !ask.PSYNC2 || ask.Waited < policy.ShortBreak:
	case waitsFor == theDisk:
		return policy.Later, "disk_failure", ""
	case h.Cut:
		return policy.Later, policy.OriginGone, ""
	}
	return held, reason, waitsFor
}

// vet returns what a full sync must wait for, having asked for it, or nothing.
func (w *waiter) vet(action policy.Action, h policy.Holding) (waitsFor string) {
	r, snapshot := w.r, h.Snapshot
	need := snapshots.Demand{Motive: snapshots.NoSnapshot, ID: h.ID, Older: w.needsOlder(snapshot)}
	var barred, importing bool
	var err error
	switch action {
	case policy.Current:
		// It gets a new snapshot in any case, so it need only sit out a burst.
		if r.d.Barriers.Bursting(r.From.Offset) {
			w.close()
			return "the end of the resharding"
		}
		return ""
	case policy.Full:
		if barred, err = w.barred(snapshot.Offset); err == nil {
			importing, err = w.importing(snapshot)
		}
	case policy.Prefer:
		// The refresh is likely to spare the scan of a long replay.
		_, barred = r.d.Barriers.Room(snapshot.Offset)
	}
	if err != nil {
		w.withdraw()
		return theDisk
	}
	due, worth := r.d.Barriers.Due()
	// In a burst that will not end, a snapshot is due although barriers follow it.
	stale := barred && (snapshot.Offset < due || !worth || h.Passes(r.From) && r.From.Offset >= snapshot.Offset)
	switch {
	case snapshot == nil && !worth, stale && snapshot.Offset >= due:
		w.close()
		return "the end of the resharding"
	case stale:
		need.AtLeast, waitsFor = due, "a snapshot from after the resharding"
	case importing:
		need.AtLeast, waitsFor = snapshot.Offset+1, "a snapshot from after the slot import"
	case need.Older:
		need.AtLeast, waitsFor = snapshot.Offset, "a snapshot in an older format"
	default:
		w.vetted = snapshot
		return ""
	}
	w.demandReadable(need)
	return waitsFor
}

// needsOlder reports whether a snapshot is too new for the replica, while there is hope of another.
func (w *waiter) needsOlder(snapshot *backlog.Snapshot) bool {
	needs := w.isOld() && snapshots.OwnFormat(snapshot)
	if needs {
		w.r.d.Roster.outdated.Store(true)
	}
	return needs
}

func (w *waiter) isOld() bool {
	offer := w.r.Offer
	// A psyncd or a backup takes any format, unless it names a version.
	takesAny := offer.Version == "" && (offer.Psyncd || w.r.backup)
	return !takesAny && !w.noOlder && snapshots.Old(offer.Version)
}

// demandReadable is demand. If no source has an older format at all, the replica
// gets what a stock master would send it, since some read more than they announce.
func (w *waiter) demandReadable(d snapshots.Demand) (answered bool) {
	if answered = w.demand(d); !answered || !d.Older || w.refreshErr == nil {
		return answered
	}
	cause := "a master cannot write it while a hash field has a TTL or slots are being imported"
	if w.noOlder = errors.Is(w.refreshErr, snapshots.ErrNoOlder); w.noOlder {
		cause = "it gets the newer one, and may fail to load it"
	}
	if r := w.r; r.d.loads.firstWarning(r, time.Now()) {
		r.d.Journal.Log.Warn().Str("peer", r.name()).Str("version", r.Offer.Version).Err(w.refreshErr).
			Msg(fmt.Sprintf("no source gives a snapshot in the older RDB format that this replica needs: %s; upgrade the replica to Valkey 9", cause))
	}
	if w.noOlder {
		w.refreshErr = nil
	}
	return true
}

// suitsCurrent reports whether a snapshot can be sent for d. If not, it adds to d what would do.
func (w *waiter) suitsCurrent(snapshot *backlog.Snapshot, d *snapshots.Demand) bool {
	if snapshot == nil {
		return false
	}
	importing, err := w.importing(snapshot)
	if err != nil {
		return false
	}
	if importing {
		d.AtLeast = max(d.AtLeast, snapshot.Offset+1)
	}
	tooNew := w.needsOlder(snapshot)
	// Once the origin is known to write its own format, a refresh in that would be in vain.
	d.Older = w.isOld() && w.r.d.Roster.outdated.Load()
	if snapshot.Offset >= d.AtLeast && w.r.standalone() {
		// The stream that follows can be sent only once its barriers are known.
		if _, err := w.barred(snapshot.Offset); err != nil {
			return false
		}
	}
	return snapshot.Offset >= d.AtLeast && !tooNew
}

// mayStart is the last word on a Reader, since the store may have moved on after the vetting.
func (w *waiter) mayStart(reader *backlog.Reader) bool {
	if !w.r.standalone() {
		return true
	}
	if _, err := w.barred(reader.Offset()); err == nil && (reader.Snapshot == nil || w.vetted != nil && *reader.Snapshot == *w.vetted) {
		return true
	}
	reader.Close()
	return false
}

func (w *waiter) barred(offset replstream.Offset) (bool, error) {
	defer w.keepAlive()()
	return w.r.d.Barriers.After(w.r.ctx, offset)
}

func (w *waiter) importing(snapshot *backlog.Snapshot) (bool, error) {
	defer w.keepAlive()()
	return w.r.d.Barriers.Importing(*snapshot)
}

// keepAlive sends newlines while the store is being read. They end if the disk
// hangs, so that the replica times out and may reach another psyncd.
func (w *waiter) keepAlive() (stop func()) {
	d := w.r.d
	scanned, moved := d.Barriers.Scanned(), time.Now()
	return wait.Every(d.keepAliveEvery(), func() {
		if now := d.Barriers.Scanned(); now != scanned {
			scanned, moved = now, time.Now()
		}
		if time.Since(moved) < d.cfg.Timeout {
			_ = w.newline()
		}
	})
}

// room is how much of most may be sent next.
func (r *replica) room(reader *backlog.Reader, most int) (int, error) {
	if !r.streaming || !r.standalone() {
		return most, nil
	}
	n, barred := r.d.Barriers.Room(reader.Offset())
	if n == 0 && barred {
		return 0, errBarrier
	}
	return int(min(n, int64(most))), nil
}

// Feeds reports whether the replica that listens at addr takes our stream.
func (ro *Roster) Feeds(addr string) bool {
	for _, r := range ro.all() {
		r.mu.Lock()
		fed := r.reader != nil && !r.lastAck.IsZero()
		r.mu.Unlock()
		if fed && r.name() == addr {
			return true
		}
	}
	return false
}

package downlink

import (
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

// Standing is what decides whether applications may read from a replica.
type Standing struct {
	// Addr is where it may be dialled if it is Trusted, and otherwise only a name.
	Addr    string
	Trusted bool
	// Unfit is the status.Offer reason that rules it out however current it is, or empty.
	Unfit string
	// Position is what it has acknowledged, under the id that it was served. Before that it is
	// where it asks to resume, and zero while it is sent a snapshot.
	Position       replstream.Position
	Since, LastAck time.Time
}

// Standings describes every connection in the Roster.
func (ro *Roster) Standings() []Standing {
	all := ro.all()
	list := make([]Standing, 0, len(all))
	for _, r := range all {
		if r.ctx.Err() == nil {
			list = append(list, r.standing())
		}
	}
	return list
}

// noteKeptOut notes a replica that lacks nothing and is not resumed, because the origin is gone.
func (r *replica) noteKeptOut() {
	r.mu.Lock()
	fed := r.reader != nil
	r.mu.Unlock()
	if fed || r.d.Link.State().Live {
		return
	}
	if s, state := r.standing(), r.d.Store.State(); s.Unfit == status.OfferSyncing && state.Passes(r.From) && r.From.Offset >= state.End {
		r.d.Roster.keptOut.Store(s.Addr, s)
	}
}

// TakeKeptOut returns the trusted replicas that have been kept out since the last
// call. Their connections are too short to be found among the Standings.
func (ro *Roster) TakeKeptOut() (list []Standing) {
	for addr := range ro.keptOut.Range {
		value, _ := ro.keptOut.LoadAndDelete(addr)
		if s, ok := value.(Standing); ok {
			list = append(list, s)
		}
	}
	return list
}

func (r *replica) standing() Standing {
	s := Standing{Addr: r.trustedAddr, Trusted: r.trustedAddr != "", Since: r.since}
	r.mu.Lock()
	switch s.LastAck = r.lastAck; {
	case r.reader == nil:
		s.Position = r.From
	case r.reader.Snapshot == nil || !r.lastAck.IsZero():
		s.Position = replstream.Position{ID: r.reader.ID, Offset: max(r.floor, r.acked)}
	}
	r.mu.Unlock()
	switch {
	case r.backup || r.Tool || r.tool.Load() || r.Offer.StreamOnly:
		s.Unfit = status.OfferTool
	case r.Offer.Psyncd:
		s.Unfit = status.OfferPsyncd
	case !s.Trusted:
		s.Unfit = status.OfferUntrusted
	case s.LastAck.IsZero():
		s.Unfit = status.OfferSyncing
	}
	// A psyncd's refresh announces the port of its link, and must not stand in for that.
	if !s.Trusted {
		s.Addr = r.name()
	} else if r.backup {
		s.Addr, s.Trusted = r.remote, false
	}
	return s
}

// Trusts reports whether what a login says of itself is believed. Privileged is as in Request.
func (d *Downlink) Trusts(user string, privileged bool) bool {
	return privileged || slices.Contains(d.cfg.Trust.Users, user)
}

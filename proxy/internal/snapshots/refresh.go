package snapshots

import (
	"context"
	"errors"
	"fmt"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/remote"
)

// Source is an entry of --snapshot-from.
type Source struct {
	// Name is for the log, and Kind for the metrics.
	Name, Kind string
	// Offers, if set, says whether it is worth asking just now.
	Offers func(Demand) bool
	// Fetch adds a snapshot that meets the Order to the store.
	Fetch func(context.Context, Order) error
}

func (s Source) isOrigin() bool { return s.Kind == remote.Origin }

// refresh tries the sources in order until one gives a snapshot.
func (f *Refresher) refresh(ctx context.Context, d Demand, served []*Ticket) error {
	var failures []error
	var resting bool
	for i, source := range f.sources {
		// Invariant: the origin forks only for someone who waits, or for the operator.
		if (source.isOrigin() && (d.Motive == AheadOfNeed || d.ForPeer)) || (!source.isOrigin() && d.OriginOnly) ||
			(source.Offers != nil && !source.Offers(d)) {
			continue
		}
		if source.isOrigin() && !f.awaited(d, served) {
			return errOvertaken
		}
		if source.isOrigin() && f.Gate.rest(d.Motive) > 0 && f.fits(d) == nil {
			resting = true
			continue
		}
		err := f.try(ctx, source, Order{Demand: d, LastResort: i == len(f.sources)-1, Stalled: f.releaseOptional})
		if err == nil || ctx.Err() != nil || errors.Is(err, backlog.ErrNoRoomBeside) {
			return err
		}
		// The source may be sound, and the next one a new master in its worst minute.
		if f.Store.State().ID != d.ID {
			return errOvertaken
		}
		failures = append(failures, fmt.Errorf("%s: %w", source.Name, err))
	}
	switch {
	case resting:
		return errResting
	case len(failures) == 0:
		return errNoSource
	}
	return errors.Join(failures...)
}

// fits goes by the last snapshot's size, the best guess at whether a fork would be in vain.
func (f *Refresher) fits(d Demand) error {
	size := f.Store.State().SnapshotSize
	switch {
	case d.Motive == Operator:
		return nil
	case d.optional():
		return f.Store.FitsBeside(size)
	}
	return f.Store.Fits(size)
}

// try asks one source, and keeps the record of it.
func (f *Refresher) try(ctx context.Context, source Source, d Order) error {
	if source.Kind == peerKind {
		defer f.turnToPeer()()
	}
	state := f.Store.State()
	decision := status.Decision{
		Side: status.SideUpstream, Peer: source.Name, Kind: status.KindRefresh, Reason: d.Motive.String(),
		Detail: fmt.Sprintf("want a snapshot at %d or later; we hold %s and %s", d.AtLeast, journal.History(state.History), journal.Snapshot(state)),
	}
	f.Journal.Decide(decision, "at_least", d.AtLeast)
	err := f.fits(d.Demand)
	// Our replicas all stop at a barrier, so none is worth the pool's patience.
	if err == nil && source.Name == poolName && f.barredSinceSnapshot(ctx) {
		err = errNeedsClusterNode
	}
	if err == nil {
		err = source.Fetch(ctx, d)
	}
	if f.Journal.Refreshed(source.Kind, err); err != nil && ctx.Err() == nil {
		decision.Kind, decision.Detail = status.KindFailed, err.Error()
		f.Journal.Decide(decision)
	}
	return err
}

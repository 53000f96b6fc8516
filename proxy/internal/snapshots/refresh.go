package snapshots

import (
	"context"
	"errors"
	"fmt"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/remote"
)

// Source is an entry of --snapshot-from.
type Source struct {
	// Name is for the log, and Kind for the metrics.
	Name, Kind string
	// Fetch adds a snapshot that meets the Demand to the store.
	Fetch func(context.Context, Demand) error
}

func (s Source) isOrigin() bool { return s.Kind == remote.Origin }

// refresh tries the sources in order until one gives a snapshot.
func (f *Refresher) refresh(ctx context.Context, d Demand, served []*Ticket) error {
	var failures []error
	for _, source := range f.sources {
		// Invariant: the origin forks only for someone who waits, or for the operator.
		if (source.isOrigin() && d.Motive == AheadOfNeed) || (!source.isOrigin() && d.OriginOnly) {
			continue
		}
		if source.isOrigin() && !f.awaited(d, served) {
			return errOvertaken
		}
		err := f.try(ctx, source, d)
		if err == nil || ctx.Err() != nil {
			return err
		}
		// The source may be sound, and the next one a new master in its worst minute.
		if f.Store.State().ID != d.ID {
			return errOvertaken
		}
		failures = append(failures, fmt.Errorf("%s: %w", source.Name, err))
	}
	return errors.Join(failures...)
}

// try asks one source, and keeps the record of it.
func (f *Refresher) try(ctx context.Context, source Source, d Demand) error {
	state := f.Store.State()
	decision := status.Decision{
		Side: status.SideUpstream, Peer: source.Name, Kind: status.KindRefresh, Reason: d.Motive.String(),
		Detail: fmt.Sprintf("want a snapshot at %d or later; we hold %s and %s", d.AtLeast, journal.History(state.History), journal.Snapshot(state)),
	}
	f.Journal.Decide(decision, "at_least", d.AtLeast)
	// The last size is the best guess at whether a fork would be in vain.
	err := f.Store.Fits(state.SnapshotSize)
	if err == nil || d.Motive == Operator {
		err = source.Fetch(ctx, d)
	}
	if f.Journal.Refreshed(source.Kind, err); err != nil && ctx.Err() == nil {
		decision.Kind, decision.Detail = status.KindFailed, err.Error()
		f.Journal.Decide(decision)
	}
	return err
}

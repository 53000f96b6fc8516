package snapshots

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// catchUpTime is how long a replica that counts as caught up may take to reach our end.
	catchUpTime = 2 * time.Second
	// countTries allows for a flush or a swap of databases between two counts.
	countTries = 3
	// leastKeyBytes is the least that a key takes in the stream.
	leastKeyBytes = 6
)

var errWritable = errors.New("it is not a read-only replica, so its data may differ from the origin's")

// health is what is known of one replica's data. A replica's counters outlive a
// full sync, and its drift outlives a restart from its dump and CONFIG RESETSTAT.
type health struct {
	// drift is set from when a sign of it was seen, until a full sync that began later.
	drift error
	seen  time.Time
	// last has the replica's counters as of seen. A full sync makes them the
	// baseline, and only a count above the baseline is a new sign of drift.
	last, baseline counters
	// miscount is the result of the last comparison with the origin's keys.
	miscount error
	// loadedAt is when its last full sync from us began.
	loadedAt time.Time
	// exact is the run in which it was found to have just the origin's number of keys.
	exact string
}

type counters struct {
	run             string
	evicted, failed int64
}

func (h *health) loaded(since time.Time) {
	if since.After(h.loadedAt) {
		h.loadedAt, h.miscount = since, nil
	}
	if h.drift != nil && since.After(h.seen) {
		h.drift, h.baseline = nil, h.last
	}
}

// check looks at the counters that only a replica's own drift raises.
func (h *health) check(v replstream.Vitals) error {
	if h.baseline.run != v.RunID || v.Evicted < h.baseline.evicted || v.Failed < h.baseline.failed {
		h.baseline = counters{}
	}
	switch {
	case v.Evicted > h.baseline.evicted:
		h.drift = fmt.Errorf("it has evicted %d keys, so its data may differ from the origin's", v.Evicted)
	case v.Failed > h.baseline.failed:
		h.drift = fmt.Errorf("%d commands from its master have failed on it, so its data may differ from the origin's", v.Failed)
	}
	if h.drift != nil {
		h.seen, h.last = time.Now(), counters{v.RunID, v.Evicted, v.Failed}
	}
	return h.drift
}

// look reads a replica's Vitals, and refuses one that does not follow our history read-only.
func (f *Fetcher) look(u *remote.Conn) (replstream.Vitals, error) {
	v, err := u.ReadVitals()
	switch {
	case errors.Is(err, replstream.ErrRefused):
		err = fmt.Errorf("cannot tell whether it is read-only: %w", err)
	case err != nil:
	case !v.Replica || !v.ReadOnly:
		err = errWritable
	case !f.Store.State().Passes(v.Position):
		err = fmt.Errorf("it stands at %s, which is not on our history", journal.Position(v.Position))
	}
	return v, err
}

// catchUp looks until the replica has reached an offset.
func (f *Fetcher) catchUp(ctx context.Context, u *remote.Conn, offset replstream.Offset, check func(replstream.Vitals) error) (replstream.Vitals, error) {
	for deadline := time.Now().Add(catchUpTime); ; {
		v, err := f.look(u)
		if err == nil {
			err = check(v)
		}
		if err != nil || v.Offset >= offset {
			return v, err
		}
		if time.Now().After(deadline) || !wait.Pause(ctx, wait.PollEvery, nil) {
			return v, fmt.Errorf("%w: it stands at offset %d, and %d is needed", errNotYet, v.Offset, offset)
		}
	}
}

// vet refuses a replica that shows a sign of drift. It returns what the origin says of
// itself, which is zero if the upstream is down, is a psyncd or refuses INFO.
func (f *Fetcher) vet(ctx context.Context, u *remote.Conn, v replstream.Vitals, h *health) (origin replstream.Vitals, err error) {
	if err := h.check(v); err != nil {
		return origin, err
	}
	if origin, err = f.compareKeys(ctx, u, h); err != nil {
		return origin, err
	}
	return origin, f.checkSlots(ctx, v, origin, h)
}

func (f *Fetcher) compareKeys(ctx context.Context, u *remote.Conn, h *health) (origin replstream.Vitals, err error) {
	link := f.Link.State()
	// While the stream comes from a peer, the origin is out of reach.
	if !link.Up() || link.Legacy || link.Via != "" {
		return origin, h.miscount
	}
	up, err := f.Dialer.Upstream(ctx, link.Addr, remote.DialTimeout, new(wire.Traffic))
	if err != nil {
		return origin, fmt.Errorf("%w: cannot count the origin's keys: %w", errNotYet, err)
	}
	defer up.Close()
	if up.IsPsyncd() || up.NoInfo != nil {
		return origin, h.miscount
	}
	for range countTries {
		if origin, err = up.ReadVitals(); err != nil {
			return origin, fmt.Errorf("%w: cannot count the origin's keys: %w", errNotYet, err)
		}
		if !f.Store.State().Passes(origin.Position) {
			return origin, fmt.Errorf("%w: %w", errNotYet, errNewMaster)
		}
		// The nearer the two offsets are, the more the counts say.
		v, err := f.catchUp(ctx, u, origin.Offset, h.check)
		if err != nil && !errors.Is(err, errNotYet) {
			return origin, err
		}
		if h.miscount = miscount(v, origin); h.miscount == nil {
			if v.Offset == origin.Offset {
				h.exact = v.RunID
			}
			break
		}
	}
	return origin, h.miscount
}

// miscount returns an error if the numbers of keys differ by more than the stream between the two can explain.
func miscount(replica, origin replstream.Vitals) error {
	var differ, has, want int64
	for db, n := range origin.Keys {
		differ, want = differ+max(n-replica.Keys[db], 0), want+n
	}
	for db, n := range replica.Keys {
		differ, has = differ+max(n-origin.Keys[db], 0), has+n
	}
	allowed := int64(max(replica.Offset-origin.Offset, origin.Offset-replica.Offset)) / leastKeyBytes
	if product, version := splitServer(origin.Server); product == "redis" && before(version, "6.0.0") && has < want {
		allowed += origin.Volatile // older masters leave keys that have expired out of a snapshot
	}
	if differ > allowed {
		return fmt.Errorf("it has %d keys where the origin has %d, and its databases are off by %d, so its data differs", has, want, differ)
	}
	return nil
}

// confirm looks again once the snapshot has come, since the replica may have drifted before it forked.
func (f *Fetcher) confirm(ctx context.Context, addr string, earlier replstream.Vitals, h *health) error {
	u, err := f.Dialer.Replica(ctx, addr)
	if err != nil {
		return fmt.Errorf("checking it after its snapshot: %w", err)
	}
	defer u.Close()
	v, err := f.look(u)
	switch {
	case err != nil:
		return err
	case v.RunID != earlier.RunID:
		return errors.New("it has restarted since its snapshot, or another server answers there")
	}
	return h.check(v)
}

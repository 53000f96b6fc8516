package snapshots

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

const (
	poolName = "replicas"
	// reconnectTime is how long replicas get to come back after the link has, or after one was last seen.
	reconnectTime = 4 * time.Second
	// poolPatience bounds the wait for a replica that is about to be fit, and the search among many.
	poolPatience = 30 * time.Second
	lookEvery    = 200 * time.Millisecond
	// silentAfter is a few times the second between a replica's ACKs.
	silentAfter = 5 * time.Second
	// maxRecords bounds what is remembered of replicas that have gone.
	maxRecords = 4096
	mostNamed  = 4
)

var (
	errNoReplica = errors.New("no replica gave a snapshot")
	// errNotYet marks what keeps a replica from being a source only for now.
	errNotYet = errors.New("not yet")
)

// Member is a server that follows our stream, or waits to.
type Member struct {
	// ID is unique to its connection. Addr is empty unless it is trusted.
	ID     uint64
	Addr   string
	Psyncd bool
	// Valkey is the version that it announces, and From what its PSYNC named.
	Valkey string
	From   replstream.Position
	// Since is when it came, and Heard when it last sent anything.
	Since, Heard time.Time
	// Waiting says that it has no answer yet, and Loaded that its data began with a snapshot from us.
	Waiting, Loaded bool
	// Applied is the offset that it is known to have, or -1.
	Applied replstream.Offset
}

// pool is the connected replicas as one source. It is only for the Refresher's goroutine.
type pool struct {
	*Fetcher
	records map[string]*record
	// lastSeen is when a candidate was last connected.
	lastSeen time.Time
	rest     rest
}

// record is what is known of the replica at an address.
type record struct {
	tried  time.Time
	failed policy.Backoff
	health health
}

// Replicas is the trusted ones among the members as a source.
func (f *Fetcher) Replicas() Source {
	f.pooled = true
	p := &pool{Fetcher: f, records: map[string]*record{}}
	return Source{Name: poolName, Kind: "replica", Offers: p.offers, Fetch: p.fetchAny}
}

// offers keeps a refresh ahead of need from a pool that rests or has nobody to try.
func (p *pool) offers(d Demand) bool {
	if !d.unawaited() {
		return true
	}
	now, state := time.Now(), p.Store.State()
	return p.rest.over(now, state, p.Gate.joined()) && slices.ContainsFunc(p.candidates(state), func(m Member) bool {
		return m.ready(now) && p.records[m.Addr].failed.Left(now) == 0
	})
}

func (m Member) ready(now time.Time) bool { return m.Applied >= 0 && now.Sub(m.Heard) < silentAfter }

// candidates are those who have our data or are about to, in the order of their turns.
func (p *pool) candidates(state backlog.State) []Member {
	list := slices.DeleteFunc(p.Members(), func(m Member) bool {
		// One who waits for a full sync is no help in getting a snapshot for it.
		return m.Addr == "" || m.Psyncd || (m.Waiting && (!state.Passes(m.From) || m.From.Offset < state.Start))
	})
	if len(p.records) > len(list)+maxRecords {
		connected := map[string]bool{}
		for _, m := range list {
			connected[m.Addr] = true
		}
		maps.DeleteFunc(p.records, func(addr string, _ *record) bool { return !connected[addr] })
	}
	for _, m := range list {
		if p.records[m.Addr] == nil {
			p.records[m.Addr] = &record{failed: policy.Backoff{First: time.Second, Longest: 5 * time.Minute}}
		}
		if p.lastSeen = time.Now(); m.Loaded {
			p.records[m.Addr].health.loaded(m.Since)
		}
	}
	now := time.Now()
	slices.SortFunc(list, func(a, b Member) int {
		x, y := p.records[a.Addr], p.records[b.Addr]
		return cmp.Or(cmp.Compare(x.failed.Left(now), y.failed.Left(now)), x.tried.Compare(y.tried), cmp.Compare(a.ID, b.ID))
	})
	return list
}

// search is one Fetch: what each replica has answered so far.
type search struct {
	Order
	deadline time.Time
	verdicts map[string]error
}

func (s *search) open(m Member) bool {
	return s.verdicts[m.Addr] == nil || errors.Is(s.verdicts[m.Addr], errNotYet)
}

// fetchAny tries the replicas one at a time, and waits a while for those who will soon be fit.
func (p *pool) fetchAny(ctx context.Context, d Order) error {
	s := &search{Order: d, deadline: time.Now().Add(poolPatience), verdicts: map[string]error{}}
	for {
		done, hope, err := p.round(ctx, s)
		if done {
			return err
		}
		// Nobody waits for a refresh ahead of need, and it must not hold up one that somebody does.
		if !hope || d.unawaited() || time.Now().After(s.deadline) || p.Store.State().ID != d.ID || !wait.Pause(ctx, lookEvery, nil) {
			return s.failure()
		}
	}
}

// round gives each candidate a turn. Hope says that another round may end better.
func (p *pool) round(ctx context.Context, s *search) (done, hope bool, err error) {
	list := p.candidates(p.Store.State())
	hope = time.Since(p.Link.State().Since) < reconnectTime || (len(list) == 0 && time.Since(p.lastSeen) < reconnectTime)
	for i, m := range list {
		rec, began := p.records[m.Addr], time.Now()
		switch {
		case !s.open(m) || began.After(s.deadline) || (s.unawaited() && rec.failed.Left(began) > 0):
			continue
		case m.Applied < 0:
			s.verdicts[m.Addr], hope = fmt.Errorf("%w: it is still syncing", errNotYet), true
			continue
		case !m.ready(began):
			s.verdicts[m.Addr] = errors.New("it has fallen silent")
			continue
		}
		order := s.Order
		order.LastResort = s.LastResort && !slices.ContainsFunc(list[i+1:], s.open)
		err := p.fetchFrom(ctx, m, &rec.health, order)
		s.verdicts[m.Addr] = err
		switch {
		case err == nil:
			rec.tried = began
			rec.failed.Reset()
			p.rest.begin(time.Now(), time.Since(began), s.Motive, p.Gate.joined())
			return true, false, nil
		case ctx.Err() != nil, errors.Is(err, backlog.ErrNoRoomBeside), errors.As(err, new(*backlog.BudgetError)):
			return true, false, fmt.Errorf("%s: %w", m.Addr, err) // the next would fare no better
		case errors.Is(err, errNotYet):
			if hope = true; s.unawaited() {
				rec.failed.Longest = poolPatience / 4
				rec.failed.Fail(time.Now())
			}
		default:
			rec.tried, rec.failed.Longest = began, 5*time.Minute
			rec.failed.Fail(time.Now())
			p.Journal.Log.Warn().Str("peer", m.Addr).Err(err).Msg("a replica is no source of a snapshot")
			// A long transfer that broke must leave the others their turn.
			if took := time.Since(began); took > 3*sourcePatience {
				s.deadline = s.deadline.Add(took)
			}
		}
	}
	return false, hope, nil
}

func (s *search) failure() error {
	if len(s.verdicts) == 0 {
		return fmt.Errorf("%w: none that is trusted has our data; see --trust-replicas", errNoReplica)
	}
	err := errNoReplica
	addrs := slices.Sorted(maps.Keys(s.verdicts))
	for _, addr := range addrs[:min(len(addrs), mostNamed)] {
		err = fmt.Errorf("%w; %s: %w", err, addr, s.verdicts[addr])
	}
	if more := len(addrs) - mostNamed; more > 0 {
		err = fmt.Errorf("%w; and %d more", err, more)
	}
	return err
}

// fetchFrom takes the snapshot of one member, if it is fit before and after.
func (p *pool) fetchFrom(ctx context.Context, m Member, h *health, d Order) error {
	u, err := p.Dialer.Replica(ctx, m.Addr)
	if err != nil {
		return err
	}
	defer u.Close()
	if u.IsPsyncd() {
		return errStranger
	}
	state := p.Store.State()
	v, err := p.catchUp(ctx, u, max(d.AtLeast, state.End), func(v replstream.Vitals) error { return p.identify(m, v) })
	if err != nil {
		return err
	}
	if v.Saving != "" {
		return fmt.Errorf("%w: it is saving", errNotYet)
	}
	origin, err := p.vet(ctx, u, v, h)
	if err != nil {
		return err
	}
	newer, err := p.suit(ctx, u, origin)
	if err != nil {
		return err
	}
	d.confirm = func(got *backlog.Snapshot) error {
		if err := p.confirm(ctx, m.Addr, v, h); err != nil {
			return err
		}
		p.noteNewer(newer, got)
		return nil
	}
	return p.fetch(ctx, u, m.Addr, d)
}

var errStranger = errors.New("the server that answers there is not the replica that we feed; see --trust-replicas")

// identify holds what answers at a member's address against what we know of the member.
// Behind NAT, the address may lead to another server.
func (p *pool) identify(m Member, v replstream.Vitals) error {
	if !v.LinkUp {
		return fmt.Errorf("%w: its link is down", errNotYet)
	}
	if v.Offset < m.Applied || v.Offset > p.Store.State().End {
		return errStranger
	}
	return nil
}

// hintAtPool follows a fork of the origin that the source "replicas" might have spared.
func (f *Fetcher) hintAtPool() {
	now := time.Now()
	if !f.pooled && slices.ContainsFunc(f.Members(), func(m Member) bool { return m.Addr != "" && !m.Psyncd && m.ready(now) }) {
		f.Journal.Log.Warn().Msg("the origin forks although a connected replica could give the snapshot; --snapshot-from replicas,origin would spare it")
	}
}

package fleet

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// silentAfter is how long a replica may skip its ACK, and a psyncd its report.
	silentAfter = 5 * time.Second
	// newIDGrace is how long replicas have to reconnect after a failover, which ends every link.
	newIDGrace = 5 * time.Second
	// flowingFor is how long after its last byte an upstream may still have more to give.
	flowingFor = 3 * time.Second
)

// candidate is one psyncd's word on a replica.
type candidate struct {
	addr, via string
	trusted   bool
	// below says that it is fed by this psyncd or a tier under it.
	below bool
	unfit string
	replstream.Position
	connected time.Time
	// vouched is when it was current by the word of a psyncd that may know better than we do; or zero.
	vouched time.Time
}

// outranks picks among those who claim one address. A replica leaves one
// connection before it makes the next, and a stranger displaces nobody.
func (c candidate) outranks(other candidate) bool {
	if c.trusted != other.trusted {
		return c.trusted
	}
	// Times that came through different psyncd differ by the way there.
	if gap := c.connected.Sub(other.connected); c.via == other.via || gap.Abs() > time.Second {
		return gap > 0
	}
	if c.below != other.below {
		return c.below
	}
	return c.via < other.via
}

// member is what is remembered of an address.
type member struct {
	steady
	last        candidate
	since, seen time.Time
	term        context.Context
	endTerm     context.CancelFunc
}

// round is one verdict on all.
type round struct {
	news
	now   time.Time
	state backlog.State
	live  bool
	// wanted says that applications anywhere in the fleet depend on it.
	wanted     bool
	candidates map[string]candidate
	// currentAt spares look-ups, since replicas mostly share a few offsets.
	currentAt map[replstream.Offset]time.Time
}

// judge publishes a new View. It returns the replicas whose progress matters.
func (f *Fleet) judge() (watched []string) {
	f.judgeMu.Lock()
	defer f.judgeMu.Unlock()
	clear(f.candidates)
	clear(f.currentAt)
	r := &round{
		now: time.Now(), live: f.Link.State().Live, wanted: f.wanted() || f.wantedAbove(),
		candidates: f.candidates, currentAt: f.currentAt,
	}
	f.gatherOwn(r)
	// The history is read after the positions, so that it knows their ids.
	r.news, r.state = f.news(r.now), f.Store.State()
	if r.state.ID != f.id {
		f.id, f.idSince = r.state.ID, r.now
	}
	view := &View{Name: r.name, Origin: r.origin, at: r.now}
	reach := f.reach(r)
	view.report = f.ownReport(r, reach)
	f.horizon.add(mark{r.now, r.gatherOthers(view, reach)})
	f.gatherMissing(r)

	n := len(r.candidates)
	view.Replicas, view.reads.Replicas, view.report.Replicas = make([]Replica, 0, n), make([]status.Offer, 0, n), make([]entry, 0, n)
	addrs := slices.AppendSeq(make([]string, 0, n), maps.Keys(r.candidates))
	slices.Sort(addrs)
	watched = addrs[:0]
	var ended []context.CancelFunc
	for _, addr := range addrs {
		c := r.candidates[addr]
		if end := f.judgeOne(r, view, c); end != nil {
			ended = append(ended, end)
		}
		if c.unfit == "" {
			watched = append(watched, addr)
		}
	}
	f.publish(view)
	// Terms end only after the new View is out. Otherwise a client that is hung up on
	// and reconnects at once could be sent back to the same replica.
	for _, end := range ended {
		end()
	}
	return watched
}

func (r *round) add(c candidate) {
	if other, taken := r.candidates[c.addr]; !taken || c.outranks(other) {
		r.candidates[c.addr] = c
	}
}

func (f *Fleet) gatherOwn(r *round) {
	standings := f.Roster.Standings()
	f.noteUnlinked(r, standings)
	for addr, u := range f.unlinked {
		if r.now.Sub(u.heard) > silentAfter {
			f.forgetUnlinked(addr)
		}
	}
	present := len(f.unlinked) > 0
	for _, s := range standings {
		if f.standsIn(s) {
			continue
		}
		if s.Unfit == "" && r.now.Sub(s.LastAck) > silentAfter {
			s.Unfit = status.OfferSilent
		}
		present = present || s.Unfit != status.OfferTool
		r.add(candidate{addr: s.Addr, trusted: s.Trusted, below: true, unfit: s.Unfit, Position: s.Position, connected: s.Since})
	}
	f.gatherUnlinked(r)
	switch {
	case present:
		f.hadReplicas, f.desertedSince = true, time.Time{}
	case f.hadReplicas && f.desertedSince.IsZero():
		f.desertedSince = r.now
	}
}

// reach is as of when the newest data that our own link can get was the origin's.
func (f *Fleet) reach(r *round) time.Time {
	newest := r.state.End
	if r.live || (f.Link.State().Up() && r.now.Sub(f.Link.Traffic().Last()) < flowingFor) {
		newest = math.MaxInt64
	}
	return r.now.Add(-f.Link.Staleness(newest))
}

// gatherOthers takes in what children and peers have told, and returns the best reach of all.
func (r *round) gatherOthers(view *View, reach time.Time) time.Time {
	for _, h := range r.others {
		// One on a former id may follow a deposed master, and one on an unknown id
		// anything. But while we are cut off, a peer may have seen a failover.
		believed := h.ID == r.state.ID || (!h.child && !r.live && slices.Contains(h.Earlier, r.state.ID))
		if believed && !h.child && h.Live && !r.live {
			reach, view.Origin = later(reach, h.at.Add(-h.Reach)), cmp.Or(h.Origin, view.Origin)
		}
		if !h.child && h.Sentinel != "" && h.Name == view.Name {
			view.Sentinels = append(view.Sentinels, Sentinel{h.Sentinel, h.RunID})
		}
		for _, e := range h.Replicas {
			c := candidate{
				addr: e.Addr, via: h.from, trusted: true, below: h.child, unfit: e.Reason,
				Position: replstream.Position{ID: cmp.Or(e.ID, h.ID), Offset: e.Offset}, connected: h.at.Add(-e.Connected),
			}
			if believed && !h.child {
				c.vouched = h.at.Add(-e.Staleness)
			}
			r.add(c)
		}
	}
	slices.SortFunc(view.Sentinels, func(a, b Sentinel) int { return cmp.Compare(a.Addr, b.Addr) })
	view.Sentinels = slices.Compact(view.Sentinels)
	return reach
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// gatherMissing adds those that nobody tells of but that need a verdict, and forgets the rest in time.
func (f *Fleet) gatherMissing(r *round) {
	for addr, m := range f.members {
		c, present := r.candidates[addr]
		// One that is in a full sync has no position.
		resuming := !present || (c.unfit == status.OfferSyncing && c.Offset >= m.last.Offset && r.state.Passes(c.Position))
		switch {
		case m.offered && resuming && m.last.ID != r.state.ID && r.now.Sub(f.idSince) < newIDGrace:
			r.candidates[addr] = m.last
		case m.offered && (!present || !c.trusted):
			r.candidates[addr] = candidate{addr: addr, via: m.last.via, unfit: status.OfferGone}
		case !present && (m.strikes == 0 || r.now.Sub(m.seen) > strikesLastFor):
			delete(f.members, addr)
		}
	}
	for addr := range r.drained {
		if _, present := r.candidates[addr]; !present {
			r.candidates[addr] = candidate{addr: addr, unfit: status.OfferDrained}
		}
	}
}

// measure returns when the origin last held nothing that the replica lacks.
func (f *Fleet) measure(r *round, c *candidate) (currentAt time.Time, onHistory bool) {
	if seen := r.probed[c.addr]; seen.ID == c.ID && seen.Offset > c.Offset {
		c.Offset = seen.Offset
	}
	if !r.state.Passes(c.Position) {
		return c.vouched, !c.vouched.IsZero() && !slices.ContainsFunc(r.state.Earlier, func(p replstream.Position) bool { return p.ID == c.ID })
	}
	currentAt, known := r.currentAt[c.Offset]
	if !known {
		// The clock is read second, so that one who has everything is never short of the horizon.
		stale := f.Link.Staleness(c.Offset)
		if currentAt = time.Now().Add(-stale); stale == status.Unknown && c.Offset < r.state.End {
			currentAt = currentAt.Add(-status.Unknown)
		}
		r.currentAt[c.Offset] = currentAt
	}
	return later(currentAt, c.vouched), true
}

// judgeOne adds a replica to the View. If that ends its term, it returns the function that does so.
func (f *Fleet) judgeOne(r *round, view *View, c candidate) (endTerm context.CancelFunc) {
	m := f.members[c.addr]
	if m == nil {
		m = &member{since: r.now}
		f.members[c.addr] = m
	}
	unfit, staleness, behind, bound := c.unfit, status.Unknown, status.Unknown, cmp.Or(f.cfg.MaxStale, defaultBound)
	if currentAt, onHistory := f.measure(r, &c); onHistory && unfit != status.OfferSyncing {
		staleness = min(max(r.now.Sub(currentAt), 0), status.Unknown)
		if behind = staleness; f.cfg.MaxStale == 0 {
			behind = f.horizon.behind(currentAt)
		}
	} else if unfit == "" {
		unfit = status.OfferOtherHistory
	}
	if r.drained[c.addr] {
		unfit = status.OfferDrained
	}

	was := m.offered
	reason := m.step(r.now, unfit, behind, bound)
	m.last, m.seen = c, r.now
	switch {
	case m.offered && !was:
		m.since = r.now
		m.term, m.endTerm = context.WithCancel(context.Background())
		if f.cfg.serves() {
			f.Log.Info().Str("replica", c.addr).Msg("replica offered for reads")
		}
	case was && !m.offered:
		m.since, endTerm = r.now, m.endTerm
		f.withdrawals[reason]++
		f.left = append(f.left[max(len(f.left)-keptDepartures+1, 0):], status.Departure{Time: r.now, Addr: c.addr, Reason: reason})
		if f.cfg.serves() {
			f.Log.Warn().Str("replica", c.addr).Str("reason", reason).Str("detail", status.OfferReasons[reason]).Msg("replica no longer offered for reads")
		}
	}

	if m.offered {
		view.Replicas = append(view.Replicas, Replica{Addr: c.addr, Offset: c.Offset, Term: m.term})
	}
	view.reads.Replicas = append(view.reads.Replicas, status.Offer{
		Addr: c.addr, Via: c.via, Offered: m.offered, Reason: reason, Since: m.since, Behind: behind.Seconds(),
	})
	if c.trusted && c.below && c.unfit != status.OfferTool && c.unfit != status.OfferPsyncd {
		// Drains travel in lists of their own, and whoever is told judges the rest by its own bound.
		e := entry{Addr: c.addr, Offset: c.Offset, Reason: c.unfit, Staleness: staleness, Connected: r.now.Sub(c.connected)}
		if c.ID != r.state.ID {
			e.ID = c.ID
		}
		view.report.Replicas = append(view.report.Replicas, e)
	}
	return endTerm
}

package fleet

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/downlink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

// While the origin is gone, a replica that has everything is refused a link. It
// asks again each second, which tells its position, also to a psyncd that has
// restarted. Whether it serves reads meanwhile only the replica itself can say.

const checkEvery = time.Second

// unlinked is such a replica. It is guarded by judgeMu, and unfit by mu.
type unlinked struct {
	replstream.Position
	// since ranks it among others' word on it, and dialed is when its latest known connection was made.
	since, dialed, heard time.Time

	// stop is nil until its check has started. Unfit is the check's verdict, once checked.
	stop    context.CancelFunc
	checked bool
	unfit   string
}

// noteUnlinked takes in who has been kept out since the last round, or has lost its link during an outage.
func (f *Fleet) noteUnlinked(r *round, standings []downlink.Standing) {
	keptOut, before := f.Roster.TakeKeptOut(), f.linked
	if f.linked = nil; !r.wanted {
		return
	}
	if !r.live {
		f.linked = map[string]downlink.Standing{}
	}
	for _, s := range standings {
		if s.Unfit == "" && r.now.Sub(s.LastAck) <= silentAfter {
			if delete(before, s.Addr); !r.live {
				f.linked[s.Addr] = s
			}
		}
	}
	note := func(s downlink.Standing) {
		u := f.unlinked[s.Addr]
		if u != nil && u.ID != s.Position.ID {
			f.forgetUnlinked(s.Addr)
			u = nil
		}
		if u == nil {
			u = &unlinked{since: s.Since}
			f.unlinked[s.Addr] = u
		}
		u.Position, u.dialed, u.heard = s.Position, s.Since, r.now
	}
	// These have yet to dial again, and their readers must not be hung up on meanwhile.
	for _, s := range before {
		note(s)
	}
	for _, s := range keptOut {
		note(s)
	}
}

// standsIn reports whether a connection adds nothing to what is known of an
// unlinked replica. One that shows it linked, or with other data, ends that knowledge.
func (f *Fleet) standsIn(s downlink.Standing) bool {
	u := f.unlinked[s.Addr]
	switch {
	case u == nil || !s.Trusted:
		return false
	case s.Since.Before(u.dialed), s.Unfit == status.OfferSyncing && s.Position.ID != "" && s.Position.Offset >= u.Offset:
		return true
	}
	f.forgetUnlinked(s.Addr)
	return false
}

func (f *Fleet) forgetUnlinked(addr string) {
	if stop := f.unlinked[addr].stop; stop != nil {
		stop()
	}
	delete(f.unlinked, addr)
}

func (f *Fleet) gatherUnlinked(r *round) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for addr, u := range f.unlinked {
		c := candidate{addr: addr, trusted: true, below: true, unfit: u.unfit, Position: u.Position, connected: u.since}
		if m := f.members[addr]; !u.checked && (m == nil || !m.offered) {
			c.unfit = status.OfferSettling
		}
		r.add(c)
	}
}

// startChecks has every unlinked replica checked.
func (f *Fleet) startChecks(ctx context.Context, jobs *sync.WaitGroup) {
	f.judgeMu.Lock()
	defer f.judgeMu.Unlock()
	for addr, u := range f.unlinked {
		if u.stop == nil {
			ctx, stop := context.WithCancel(ctx)
			id := u.ID
			u.stop = stop
			jobs.Go(func() { f.runCheck(ctx, addr, id, u) })
		}
	}
}

func (f *Fleet) runCheck(ctx context.Context, addr string, id replstream.ID, u *unlinked) {
	replica := checker{asker: asker{dialer: f.Dialer, addr: addr}, id: id}
	defer replica.close()
	var warned bool
	for pause := time.Duration(0); wait.Pause(ctx, pause, nil); pause = checkEvery {
		unfit := replica.check(ctx)
		f.mu.Lock()
		u.checked, u.unfit = true, unfit
		f.mu.Unlock()
		if replica.noDBSize && unfit == "" && !warned {
			warned = true
			f.Log.Warn().Str("replica", addr).
				Msg("cannot make sure that a replica serves reads while its link is down, so it is taken to; let the upstream's user run DBSIZE there")
		}
	}
}

// checker asks a replica whether it still serves the data of id.
type checker struct {
	asker
	id replstream.ID
	// What it has denied us is not asked again.
	noInfo, noDBSize bool
}

// check returns why it must not be offered, or nothing. One that does not let
// us in passes: its position is known, and at worst a reader gets an error.
func (c *checker) check(ctx context.Context) (unfit string) {
	verdict := func(err error, denied *bool) string {
		var code refusal
		switch {
		case err == nil:
		case !errors.As(err, &code):
			return status.OfferGone
		case code == "-MASTERDOWN" || code == "-LOADING" || code == "-BUSY":
			return status.OfferRefusing
		default:
			*denied = true
		}
		return ""
	}
	if !c.noInfo {
		info, err := c.replication(ctx)
		if unfit = verdict(err, &c.noInfo); unfit != "" {
			return unfit
		}
		// Before 4.0 a replica does not name its master's id.
		id, named := info["master_replid"]
		if err == nil && (info["role"] != "slave" || (named && id != string(c.id) && info["master_replid2"] != string(c.id))) {
			return status.OfferOtherHistory
		}
	}
	if !c.noDBSize {
		_, err := c.ask(ctx, "DBSIZE")
		if unfit = verdict(err, &c.noDBSize); !c.noDBSize {
			return unfit
		}
	}
	// PING comes second, since some versions answer it although they refuse reads.
	_, err := c.ask(ctx, "PING")
	return verdict(err, new(bool))
}

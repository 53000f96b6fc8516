package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wait"
)

const (
	exchangeEvery = 250 * time.Millisecond
	// askAgainAfter spaces out the questions to a server that refuses them.
	askAgainAfter = 5 * time.Second
	// mostHops bounds the stock replicas that may stand between the upstream and the origin.
	mostHops  = 4
	aboveNote = "origin"
)

// above is what lies behind an upstream. It is kept in the store, so that a restart during an outage still names the origin.
type above struct {
	Upstream string `json:"upstream"`
	Origin   string `json:"origin"`
	Name     string `json:"name,omitempty"`
}

func (f *Fleet) recallAbove() {
	var noted above
	if upstream, _, _ := f.Target.Master(); json.Unmarshal([]byte(f.Store.Note(aboveNote)), &noted) == nil && noted.Upstream == upstream {
		f.above = noted
	}
}

// wanted reports whether any application depends on what we know.
func (f *Fleet) wanted() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.cfg.serves() || time.Since(f.wantedAt) < silentAfter
}

// wantedAbove is wanted for the tiers above. It is not reported upward, where it would keep itself true.
func (f *Fleet) wantedAbove() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.parent != nil && f.parent.Wanted
}

func (f *Fleet) followPeer(ctx context.Context, addr string) {
	peer := asker{dialer: f.Dialer, addr: addr}
	defer peer.close()
	var warned bool
	for pause := time.Duration(0); wait.Pause(ctx, pause, nil); {
		h, err := peer.exchange(ctx, report{RunID: f.cfg.RunID, Wanted: f.cfg.serves()})
		switch pause = exchangeEvery; {
		case err == nil && h.RunID == f.cfg.RunID:
			return
		case err == nil:
			f.mu.Lock()
			f.peers[addr], warned = h, false
			f.mu.Unlock()
			continue
		case errors.Is(err, errRefused):
			pause = askAgainAfter
		}
		if !warned && f.cfg.serves() && ctx.Err() == nil {
			warned = true
			f.Log.Warn().Str("peer", addr).Err(err).Msg("a peer does not tell of its replicas, so they are not offered here")
		}
	}
}

// followUpstream reports to a parent, and finds out where the origin is.
func (f *Fleet) followUpstream(ctx context.Context) {
	parent, hops := asker{dialer: f.Dialer}, make([]asker, mostHops)
	defer parent.close()
	for i := range hops {
		hops[i].dialer = f.Dialer
		defer hops[i].close()
	}
	var refusedAt, tracedAt time.Time
	for ; ctx.Err() == nil; wait.Pause(ctx, exchangeEvery, nil) {
		upstream, term, err := f.Target.Master()
		if err != nil {
			continue
		}
		if upstream != parent.addr {
			refusedAt, tracedAt = time.Time{}, time.Time{}
		}
		parent.point(upstream)
		// An upstream that hangs must not delay the news of the next.
		askCtx, cancel := context.WithCancel(ctx)
		unwatch := context.AfterFunc(term, cancel)
		isPsyncd := len(f.Link.Chain()) > 1 && f.Link.State().Via == ""
		if isPsyncd && time.Since(refusedAt) > askAgainAfter {
			err = f.reportTo(askCtx, &parent)
			if errors.Is(err, errRefused) {
				refusedAt = time.Now()
			}
		}
		if (!isPsyncd || err != nil || time.Since(refusedAt) <= askAgainAfter) && f.wanted() && time.Since(tracedAt) >= time.Second {
			if f.trace(askCtx, upstream, isPsyncd, hops) {
				tracedAt = time.Now()
			}
		}
		unwatch()
		cancel()
	}
}

func (f *Fleet) reportTo(ctx context.Context, parent *asker) error {
	own := f.currentReport()
	own.Port, own.Wanted, own.AllDrained = f.cfg.Port, f.wanted(), nil
	h, err := parent.exchange(ctx, own)
	if err != nil {
		return err
	}
	f.mu.Lock()
	f.parent = h
	f.mu.Unlock()
	if h.Origin != "" {
		f.learn(above{Upstream: parent.addr, Origin: h.Origin, Name: h.Name})
	}
	return nil
}

// trace follows INFO from the upstream to the first server that is a master. It reports whether it has learned anything.
func (f *Fleet) trace(ctx context.Context, upstream string, isPsyncd bool, hops []asker) bool {
	f.mu.Lock()
	known := f.above
	f.mu.Unlock()
	origin := upstream
	for i := range hops {
		hops[i].point(origin)
		info, err := hops[i].replication(ctx)
		if err != nil && i == 0 {
			// Without its word, an upstream is the origin if the link shows no psyncd, or if it has replaced an origin.
			linked := f.Link.State().Up() && len(f.Link.Chain()) == 1 && known.Upstream != upstream
			if isPsyncd || ctx.Err() != nil || (!linked && (known.Origin == "" || known.Origin != known.Upstream)) {
				return errors.Is(err, errRefused) && isPsyncd
			}
		}
		master, addrErr := cleanAddr(net.JoinHostPort(info["master_host"], info["master_port"]))
		if err != nil || info["role"] != "slave" || addrErr != nil {
			break
		}
		origin = onHost(master, farHost(hops[i].conn.RemoteAddr(), hops[i].conn.LocalAddr()))
	}
	if ctx.Err() == nil {
		f.learn(above{Upstream: upstream, Origin: origin, Name: known.Name})
	}
	return true
}

func (f *Fleet) learn(next above) {
	f.mu.Lock()
	f.above = next
	f.mu.Unlock()
	if f.wanted() {
		f.learned.Ring()
	}
}

// noteAbove is a job of its own, so that a disk that hangs delays no news.
func (f *Fleet) noteAbove(ctx context.Context) {
	for wait.Pause(ctx, time.Hour, f.learned) {
		f.mu.Lock()
		known := f.above
		f.mu.Unlock()
		if note, err := json.Marshal(known); err == nil && known.Origin != "" {
			_ = f.Store.SetNote(aboveNote, string(note)) // the store logs its failures and writes the note later
		}
	}
}

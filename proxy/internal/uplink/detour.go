package uplink

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// This file decides when the link goes to a peer in place of the origin, and when it comes back.

const (
	returnCheckEvery = 250 * time.Millisecond
	// mostPeerTries is how often a peer may fail us before an origin that answers is used regardless.
	mostPeerTries = 3
	// masterNote holds the master's address as it was when a link last came up.
	masterNote = "linked_master"
)

var (
	errBackToOrigin = errors.New("going back to the origin")
	errPeerIsCut    = errors.New("the peer has nothing more, and no path to the origin")
	errPeerIsBetter = errors.New("the origin has gone silent, and a peer still hears it")
)

// detours is what earlier attempts have taught about peers. It is only for Run's goroutine.
type detours struct {
	// newMaster says that the master's address has changed since a link was last up.
	newMaster bool
	// tries counts the attempts at a peer since then.
	tries int
	// last is why the last attempt ended.
	last error
	// cutSince is since when no dial has found a path to the origin, or zero.
	cutSince time.Time
}

// isNewMaster goes by the store, since a restart must not make an abandoned branch look current.
func (l *Link) isNewMaster(addr string) bool {
	last := l.Store.Note(masterNote)
	return addr != "" && last != "" && addr != last
}

func (l *Link) noteMaster(addr string) {
	if len(l.peers) > 0 && addr != "" {
		_ = l.Store.SetNote(masterNote, addr) // the store logs its failures and writes the note later
	}
}

// dial returns a greeted connection to the master at addr or, with its use, to a peer.
// NoMaster says why there is no address.
func (l *Link) dial(ctx context.Context, addr string, noMaster error) (*remote.Conn, policy.PeerUse, error) {
	alone := func(peer replstream.Info) policy.PeerUse {
		use := policy.PeerAlone(l.Store.State().History, peer, l.detours.newMaster)
		if cut := l.detours.cutSince; use == policy.StartOver && (cut.IsZero() || time.Since(cut) < l.Dialer.Timeout) {
			return policy.NoUse
		}
		return use
	}
	// A silent origin would take seconds to fail again.
	if errors.Is(l.detours.last, errPeerIsBetter) {
		if peer, use := l.dialPeer(ctx, alone, alone); peer != nil {
			return peer, use, nil
		}
	}
	var origin *remote.Conn
	err := noMaster
	if err == nil {
		origin, err = l.Dialer.Upstream(ctx, addr, l.redial.patience(), &l.traffic)
	}
	if err == nil && reachOf(origin.Info) != replstream.PathDown {
		l.detours.cutSince = time.Time{}
	} else if l.detours.cutSince.IsZero() {
		l.detours.cutSince = time.Now()
	}
	var peer *remote.Conn
	var use policy.PeerUse
	switch {
	case len(l.peers) == 0, errors.Is(err, errLocating):
		return origin, policy.NoUse, err
	case err != nil, l.detours.tries < mostPeerTries && reachOf(origin.Info) == replstream.PathDown:
		peer, use = l.dialPeer(ctx, alone, alone)
	case l.detours.tries >= mostPeerTries, policy.SafeToResume(l.Store.State().History, origin.Info):
		return origin, policy.NoUse, nil
	case origin.Info.ID != "":
		peer, use = l.dialPeer(ctx, nil, func(peer replstream.Info) policy.PeerUse {
			return policy.PeerBesideOrigin(l.Store.State().History, origin.Info, peer)
		})
	case !errors.Is(l.detours.last, errBackToOrigin):
		// The origin does not say what its backlog holds, so catch up first.
		peer, use = l.dialPeer(ctx, alone, alone)
	}
	switch {
	case origin == nil && peer == nil:
		return nil, policy.NoUse, err
	case peer == nil:
		return l.greetAgain(origin)
	case origin != nil:
		origin.Close()
	}
	return peer, use, nil
}

// greetAgain renews an INFO that may have aged while the peers were tried.
func (l *Link) greetAgain(origin *remote.Conn) (*remote.Conn, policy.PeerUse, error) {
	if err := origin.ReadInfo(); err != nil {
		origin.Close()
		return nil, policy.NoUse, err
	}
	return origin, policy.NoUse, nil
}

// dialPeer returns the first peer for which judge has a use, going by its answer
// now. Sift, if set, spares the dial by judging what it last said.
func (l *Link) dialPeer(ctx context.Context, sift, judge func(replstream.Info) policy.PeerUse) (*remote.Conn, policy.PeerUse) {
	if l.held() != "" {
		return nil, policy.NoUse
	}
	l.awaitFirstLooks(ctx)
	for _, p := range l.peers {
		if last, _ := p.seen(); !l.mayFeedUs(last) || (sift != nil && sift(last) == policy.NoUse) {
			continue
		}
		u, err := l.Dialer.Other(ctx, p.addr, &l.traffic)
		if err != nil {
			continue // watchPeer reports one that does not answer
		}
		if use := judge(u.Info); use != policy.NoUse && u.IsPsyncd() && !slices.Contains(u.Chain, l.cfg.NodeID) && u.AskStoredOnly() == nil {
			l.detours.tries++
			return u, use
		}
		u.Close()
	}
	return nil, policy.NoUse
}

// awaitReturn runs while the link is on a peer, and returns when it should leave.
// Reach is where that peer stood when we came.
func (l *Link) awaitReturn(ctx context.Context, addr string, reach replstream.Offset) error {
	for wait.Pause(ctx, returnCheckEvery, nil) {
		if !l.State().Live && time.Since(l.traffic.Last()) > 2*returnCheckEvery && l.Store.State().Trouble == nil {
			return errPeerIsCut
		}
		if addr == "" {
			continue
		}
		origin, err := l.Dialer.Upstream(ctx, addr, remote.DialTimeout, new(wire.Traffic))
		if err != nil {
			continue
		}
		origin.Close()
		switch ours := l.Store.State().History; {
		case reachOf(origin.Info) == replstream.PathDown:
		case origin.Info.ID == "" && ours.End >= reach, origin.Info.ID != "" && origin.Info.ID != ours.ID, policy.SafeToResume(ours, origin.Info):
			return errBackToOrigin
		}
	}
	return nil
}

// awaitBetterPeer runs while the link is on the origin, and returns once that is
// silent and a peer is not. The link's own timeout would take a minute.
func (l *Link) awaitBetterPeer(ctx context.Context) error {
	for wait.Pause(ctx, peerLookEvery, nil) {
		state, ours := l.State(), l.Store.State()
		if state.Live || state.Deliberate || ours.Trouble != nil {
			continue
		}
		for _, p := range l.peers {
			// Being ahead shows that the origin still writes, and is not merely silent to both of us.
			if info, _ := p.seen(); l.mayFeedUs(info) && info.Offset > ours.End && policy.PeerAlone(ours.History, info, false) == policy.Relay {
				return errPeerIsBetter
			}
		}
	}
	return nil
}

package uplink

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

const (
	peerLookEvery = 500 * time.Millisecond
	// firstLookWithin is how long a psyncd that has just started waits to hear of a peer.
	firstLookWithin = 2 * time.Second
)

// peer is another psyncd of the same origin. It is watched all the time, so
// that one that does not answer never holds up the link.
type peer struct {
	addr string
	// looked is closed after the first look.
	looked chan struct{}

	mu   sync.Mutex
	info replstream.Info
	// err is why the last look failed; info is zero then.
	err error
}

func newPeers(addrs []string) (peers []*peer) {
	for _, addr := range addrs {
		peers = append(peers, &peer{addr: addr, looked: make(chan struct{})})
	}
	return peers
}

func (p *peer) seen() (replstream.Info, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.info, p.err
}

func (l *Link) watchPeer(ctx context.Context, p *peer) {
	observer := l.Dialer.ObservePsyncd(p.addr)
	defer observer.Close()
	firstLook := sync.OnceFunc(func() { close(p.looked) })
	defer firstLook()
	for more := true; more; more = wait.Pause(ctx, peerLookEvery, nil) {
		info, err := observer.Info(ctx, "")
		p.mu.Lock()
		before := p.err
		p.info, p.err = info, err
		p.mu.Unlock()
		firstLook()
		switch {
		case ctx.Err() != nil:
		case err != nil && before == nil:
			l.Journal.Log.Warn().Str("peer", p.addr).Err(err).Msg("the peer does not answer")
		case err == nil && before != nil:
			l.Journal.Log.Info().Str("peer", p.addr).Msg("the peer answers")
		}
	}
}

func (l *Link) awaitFirstLooks(ctx context.Context) {
	for _, p := range l.peers {
		wait.Pause(ctx, time.Until(l.staleness.started.Add(firstLookWithin)), p.looked)
	}
}

// isSelf lets both of a pair have the same list of peers.
func (l *Link) isSelf(info replstream.Info) bool {
	return len(info.Chain) > 0 && info.Chain[0] == l.cfg.NodeID
}

func (l *Link) isPeer(u *remote.Conn) bool { return slices.Contains(l.cfg.Peers, u.Addr) }

// mayFeedUs is false for a peer that has nothing, or has it from us.
func (l *Link) mayFeedUs(info replstream.Info) bool {
	return info.ID != "" && !slices.Contains(info.Chain, l.cfg.NodeID)
}

// PeerInfo is what a peer last said of itself. It is zero if that does not answer, or is this psyncd.
func (l *Link) PeerInfo(addr string) replstream.Info {
	for _, p := range l.peers {
		if info, _ := p.seen(); p.addr == addr && !l.isSelf(info) {
			return info
		}
	}
	return replstream.Info{}
}

// Peers describes the peers, without this psyncd if it is among them.
func (l *Link) Peers() []status.Peer {
	list := []status.Peer{}
	for _, p := range l.peers {
		info, err := p.seen()
		st := status.Peer{Addr: p.addr, Up: info.Server != "", ID: string(info.ID), End: int64(info.Offset), Path: info.Path}
		if err != nil {
			st.LastError = err.Error()
		}
		if !l.isSelf(info) {
			list = append(list, st)
		}
	}
	return list
}

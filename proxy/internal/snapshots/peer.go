package snapshots

import (
	"context"
	"errors"
	"slices"

	"github.com/psyncd/psyncd/replstream"
)

const peerKind = "peer"

var errOnlyOriginLeft = errors.New("it has no source but the origin just now")

// Peer is the other psyncd of a pair as a source. It gives its stored snapshot,
// or a newer one from any source of its own but the origin. Last is what it last
// said of itself, and zero if it does not answer.
func (f *Fetcher) Peer(addr string, last func(addr string) replstream.Info) Source {
	return Source{
		Name: addr, Kind: peerKind,
		Offers: func(d Demand) bool {
			info := last(addr)
			return info.ID != "" && !d.ForPeer && (d.Motive != AheadOfNeed || (info.HasSnapshot && info.Snapshot >= d.AtLeast))
		},
		Fetch: func(ctx context.Context, d Order) error {
			d.fromPeer, d.mayRefresh = true, d.Motive != AheadOfNeed
			return f.fromReplica(ctx, addr, d)
		},
	}
}

// servesPeers needs mu. Two that waited for each other's refresh would wait for ever.
func (f *Refresher) servesPeers() bool {
	return !f.askingPeer && slices.ContainsFunc(f.sources, func(s Source) bool { return !s.isOrigin() && s.Kind != peerKind })
}

// turnToPeer refuses the peers' tickets until done, since our own sources have failed.
func (f *Refresher) turnToPeer() (done func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.askingPeer = true
	f.answer(func(t *Ticket) (bool, error) { return t.demand.ForPeer, errOnlyOriginLeft })
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.askingPeer = false
	}
}

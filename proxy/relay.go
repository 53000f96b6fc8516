package proxy

import (
	"context"
	"slices"
	"sync"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/localsnap"
	"github.com/psyncd/psyncd/proxy/internal/barrier"
	"github.com/psyncd/psyncd/proxy/internal/downlink"
	"github.com/psyncd/psyncd/proxy/internal/fanout"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
)

// nodeIDLength is how much of the run id names this process in a chain of psyncd.
const nodeIDLength = 16

// relay is the parts that belong to one origin.
type relay struct {
	store     *backlog.Store
	barriers  *barrier.Index
	target    *uplink.Target
	link      *uplink.Link
	fetcher   *snapshots.Fetcher
	refresher *snapshots.Refresher
	roster    *downlink.Roster
	downlink  *downlink.Downlink
}

// openRelay builds each part from those before it.
func (s *Server) openRelay() (*relay, error) {
	cfg := s.cfg
	store, err := backlog.Open(cfg.Dir, backlog.Options{
		MaxDisk: cfg.MaxDisk, Fsync: cfg.Fsync, RestoreWindow: cfg.RestoreWindow, WriteBehind: true, Log: cfg.Log,
	})
	if err != nil {
		return nil, err
	}
	r := &relay{store: store, roster: new(downlink.Roster), target: uplink.NewTarget(cfg.Upstream, cfg.Locator, store, cfg.Log)}
	changed, gate := new(wait.Signal), snapshots.NewGate(store.Fits)
	hub := &fanout.Hub{Write: wire.WriteNow, WroteLater: func(n int64) { s.journal.StreamOut.Add(n) }, Window: cfg.BatchWindow}
	dialer := newDialer(cfg, s.access.Load)
	r.barriers = barrier.New(store, cfg.Log)

	r.link = uplink.New(uplink.Config{
		NodeID: s.runID[:nodeIDLength], AckFsynced: cfg.Ack.Fsynced, AckReplicas: cfg.Ack.Replicas, HoldEmptyOrigin: cfg.HoldEmptyOrigin,
		Peers: cfg.Peers, Join: cfg.joins(),
	}, uplink.Needs{
		Store: store, Publisher: hub, Replicas: r.roster, Gate: gate, Target: r.target, Dialer: dialer, Journal: s.journal, Changed: changed,
		Barriers: r.barriers,
	})

	needs := snapshots.Needs{Store: store, Link: r.link, Gate: gate, Barriers: r.barriers, Journal: s.journal, Changed: changed}
	r.fetcher = &snapshots.Fetcher{Needs: needs, Dialer: dialer, Feeds: r.roster.Feeds, Members: r.roster.Members}
	r.refresher = snapshots.New(snapshots.Config{MaxReplay: cfg.maxReplay, RestoreWindow: cfg.RestoreWindow}, needs, r.sources(cfg))

	r.downlink = downlink.New(downlink.Config{
		MaxReplay: cfg.maxReplay, NoReplay: cfg.NoReplay, MaxStale: cfg.MaxStale, Timeout: cfg.ReplTimeout,
		Trust: downlink.Trust{Users: cfg.TrustUsers, Networks: cfg.TrustNetworks},
	}, downlink.Needs{
		Store: store, Link: r.link, Snapshots: r.refresher, Roster: r.roster, Hub: hub, Barriers: r.barriers,
		Pacer: s.pacer, Yielder: s.yielder, Journal: s.journal, Changed: changed,
	})

	state := store.State()
	cfg.Log.Info().Str("dir", cfg.Dir).Str("replid", string(state.ID)).
		Int64("backlog_start", int64(state.Start)).Int64("backlog_end", int64(state.End)).
		Bool("snapshot_usable", state.Snapshot != nil).Int64("disk_used", state.Used).Int64("disk_budget", state.Budget).
		Msg("store opened")
	return r, nil
}

func (r *relay) sources(cfg Config) (sources []snapshots.Source) {
	for _, name := range cfg.SnapshotFrom {
		switch name {
		case SourceOrigin:
			sources = append(sources, r.fetcher.Origin())
		case SourceReplicas:
			sources = append(sources, r.fetcher.Replicas())
		case SourceLocal:
			sources = append(sources, r.fetcher.Local(localsnap.Options{Server: cfg.LocalServer, Args: cfg.LocalArgs, Timeout: cfg.ReplTimeout, Log: cfg.Log}))
		default:
			sources = append(sources, r.fetcher.Replica(name))
		}
	}
	// Peers come just before the origin.
	var peers []snapshots.Source
	for _, addr := range cfg.Peers {
		peers = append(peers, r.fetcher.Peer(addr, r.link.PeerInfo))
	}
	if i := slices.Index(cfg.SnapshotFrom, SourceOrigin); i >= 0 {
		return slices.Insert(sources, i, peers...)
	}
	return append(sources, peers...)
}

func newDialer(cfg Config, access func() *Access) *remote.Dialer {
	return &remote.Dialer{
		Login: func() remote.Login {
			a := access()
			return remote.Login{Username: a.Username, Password: a.Password, PSYNCCommand: a.PSYNCCommand, TLS: a.UpstreamTLS}
		},
		IP: cfg.AnnounceIP, Port: cfg.AnnouncePort, Zstd: cfg.Compress, Timeout: cfg.ReplTimeout, Dial: wire.Dial,
	}
}

// start runs the parts as jobs that end with ctx.
func (r *relay) start(ctx context.Context, jobs *sync.WaitGroup) {
	for _, run := range []func(context.Context){r.target.Run, r.target.KeepShard, r.barriers.Run, r.link.Run, r.refresher.Run, r.downlink.Run} {
		jobs.Go(func() { run(ctx) })
	}
}

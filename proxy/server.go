// Package proxy is psyncd's server: the link to the upstream, the replicas'
// connections, the decisions between them, and the tunnels for applications.
package proxy

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/proxy/internal/fanout"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// Server is one psyncd.
type Server struct {
	cfg     Config
	log     zerolog.Logger
	access  atomic.Pointer[Access]
	runID   string
	started time.Time

	store     *backlog.Store
	journal   *journal.Journal
	follower  *follower
	link      *link
	refresher *refresher
	replicas  roster
	hub       fanout.Hub
	pacer     *pacer
	yielder   *wire.Yielder
	incoming  transfers
	hellos    hellos
	throttle  auth.Throttle
	front     front

	// changed fires when the link, the history or the snapshot has changed.
	changed     signal
	connections atomic.Int64
	lastConnID  atomic.Uint64
}

// New opens the store. Run must follow, and closes it.
func New(cfg Config) (*Server, error) {
	if cfg.Listener == nil {
		return nil, errors.New("proxy: Config.Listener is not set")
	}
	cfg = cfg.withDefaults()
	yielder, err := wire.NewYielder()
	if err != nil {
		return nil, err
	}
	store, err := backlog.Open(cfg.Dir, backlog.Options{MaxDisk: cfg.MaxDisk, Fsync: cfg.Fsync, RestoreWindow: cfg.RestoreWindow, Log: cfg.Log})
	if err != nil {
		yielder.Close()
		return nil, err
	}
	s := &Server{
		cfg: cfg, log: cfg.Log, runID: string(replstream.NewID()), started: time.Now(),
		store: store, journal: journal.New(cfg.Log), pacer: newPacer(cfg.SyncBandwidth, cfg.MaxTransfers), yielder: yielder,
	}
	s.hub.Write = wire.WriteNow
	s.Reload(cfg.Access)
	s.follower = newFollower(cfg, store)
	s.link = newLink(s)
	s.refresher = newRefresher(s)

	state := store.State()
	s.log.Info().Str("dir", cfg.Dir).Str("replid", string(state.ID)).
		Int64("backlog_start", int64(state.Start)).Int64("backlog_end", int64(state.End)).
		Bool("snapshot_usable", state.Snapshot != nil).Int64("disk_used", state.Used).Int64("disk_budget", state.Budget).
		Msg("store opened")
	return s, nil
}

// Run serves until ctx ends. It then closes the listeners and every
// connection, and flushes and closes the store.
func (s *Server) Run(ctx context.Context) error {
	var jobs sync.WaitGroup
	jobs.Go(func() { s.follower.run(ctx) })
	jobs.Go(func() { s.link.run(ctx) })
	jobs.Go(func() { s.refresher.run(ctx) })
	jobs.Go(func() { s.watchReplicas(ctx) })
	room := s.connectionRoom()
	jobs.Go(func() { s.accept(ctx, s.cfg.Listener, room.Listener, room.Refusals, s.serveSession) })
	if s.cfg.ClientListener != nil {
		jobs.Go(func() { s.accept(ctx, s.cfg.ClientListener, room.ClientListener, room.Refusals, s.serveClient) })
	}
	jobs.Wait()
	s.yielder.Close()
	if err := s.store.Close(); err != nil {
		return err
	}
	s.log.Info().Int64("offset", int64(s.store.Written())).Msg("store flushed and closed")
	return nil
}

// Reload replaces the secrets and certificates for all that connects from now on.
func (s *Server) Reload(access Access) { s.access.Store(&access) }

func (s *Server) maxReplay(state backlog.State) int64 {
	if s.cfg.MaxReplay > 0 {
		return s.cfg.MaxReplay
	}
	return max(state.SnapshotSize, minDefaultReplay)
}

// nodeID names this process in a chain of psyncd.
func (s *Server) nodeID() string { return s.runID[:16] }

func (s *Server) inChain(chain []string) bool { return slices.Contains(chain, s.nodeID()) }

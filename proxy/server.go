// Package proxy is psyncd's server. It builds the parts under proxy/internal,
// runs them, and gathers their status; docs/architecture.md says which does what.
package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/proxy/internal/downlink"
	"github.com/psyncd/psyncd/proxy/internal/fleet"
	"github.com/psyncd/psyncd/proxy/internal/gateway"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/session"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// Server is one psyncd. It holds what belongs to the process, and one relay.
type Server struct {
	cfg     Config
	access  atomic.Pointer[Access]
	runID   string
	started time.Time

	journal  *journal.Journal
	pacer    *downlink.Pacer
	yielder  *wire.Yielder
	relay    *relay
	fleet    *fleet.Fleet
	sessions *session.Server
	gateway  *gateway.Gateway
}

// New opens the store. Run must follow, and closes it.
func New(cfg Config) (_ *Server, err error) {
	if cfg.Listener == nil {
		return nil, errors.New("proxy: Config.Listener is not set")
	}
	cfg = cfg.withDefaults()
	s := &Server{
		cfg: cfg, runID: string(replstream.NewID()), started: time.Now(),
		journal: journal.New(cfg.Log), pacer: downlink.NewPacer(cfg.SyncBandwidth, cfg.MaxTransfers),
	}
	s.Reload(cfg.Access)
	if s.yielder, err = wire.NewYielder(); err != nil {
		return nil, err
	}
	if s.relay, err = s.openRelay(); err != nil {
		s.yielder.Close()
		return nil, err
	}
	r := s.relay
	s.fleet = s.newFleet(r)
	s.sessions = session.New(session.Config{
		Users:       func() *auth.Users { return s.access.Load().Users },
		TLS:         func() *tls.Config { return s.access.Load().ListenerTLS },
		IsUpstreams: func(user, password string) bool { return s.access.Load().opensUpstream(user, password) },
		Timeout:     cfg.ReplTimeout, Port: cfg.AnnouncePort, MaxClients: cfg.MaxClients,
	}, session.Needs{
		Fleet:    s.fleet,
		Reporter: reporter{s}, Link: r.link, Target: r.target, Snapshots: r.refresher, Downlink: r.downlink, Dialer: r.link.Dialer, Journal: s.journal,
	})
	s.gateway = gateway.New(gateway.Config{
		TunnelTLS: func() *tls.Config { return s.access.Load().TunnelTLS }, GuardTunnels: cfg.GuardTunnels,
		GuardReads: cfg.GuardReads, ReadFallback: cfg.ReadFallback,
	}, gateway.Needs{Sessions: s.sessions, Fleet: s.fleet, Target: r.target, Journal: s.journal})
	return s, nil
}

// Run serves until ctx ends. It then closes the listeners and every
// connection, and flushes and closes the store.
func (s *Server) Run(ctx context.Context) error {
	var jobs sync.WaitGroup
	s.relay.start(ctx, &jobs)
	jobs.Go(func() { s.fleet.Run(ctx) })
	room, readers, sentinels := s.connectionRoom()
	jobs.Go(func() { s.sessions.AcceptReplicas(ctx, s.cfg.Listener, room.Listener, room.Refusals) })
	if s.cfg.ClientListener != nil {
		jobs.Go(func() {
			s.sessions.Accept(ctx, s.cfg.ClientListener, room.ClientListener, room.Refusals, s.gateway.ServeClient)
		})
	}
	if s.cfg.SentinelListener != nil {
		jobs.Go(func() {
			s.sessions.Accept(ctx, s.cfg.SentinelListener, sentinels, room.Refusals, s.sessions.ServeSentinel)
		})
	}
	if s.cfg.ReadListener != nil {
		jobs.Go(func() { s.sessions.Accept(ctx, s.cfg.ReadListener, readers, room.Refusals, s.gateway.ServeReader) })
	}
	if err := s.awaitJobs(ctx, &jobs); err != nil {
		return err
	}
	s.yielder.Close()
	if err := s.relay.store.Close(); err != nil {
		return err
	}
	s.cfg.Log.Info().Int64("offset", int64(s.relay.store.Written())).Msg("store flushed and closed")
	return nil
}

// awaitJobs gives up on those that hang in the disk, so that psyncd can still be stopped.
func (s *Server) awaitJobs(ctx context.Context, jobs *sync.WaitGroup) error {
	const patience = 10 * time.Second
	done := make(chan struct{})
	go func() {
		jobs.Wait()
		close(done)
	}()
	for {
		select {
		case <-done:
			return nil
		case <-ctx.Done():
		}
		select {
		case <-done:
		case <-time.After(patience):
			if err := s.relay.store.State().Trouble; err != nil {
				return fmt.Errorf("stopping without a flush: %w", err)
			}
		}
	}
}

// Reload replaces the secrets and certificates for all that connects from now on.
func (s *Server) Reload(access Access) { s.access.Store(&access) }

func (s *Server) connectionRoom() (room policy.Room, readers, sentinels int) {
	limit := syscall.Rlimit{Cur: math.MaxInt32}
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // without it, --max-clients stands
	files, clients := int(min(limit.Cur, math.MaxInt32)), s.cfg.ClientListener != nil
	readers, sentinels, rest := policy.ReadRoom(s.cfg.MaxClients, files, s.cfg.ReadListener != nil, s.cfg.SentinelListener != nil)
	room = policy.Connections(s.cfg.MaxClients, rest, clients)
	if slices.ContainsFunc([]int{room.Listener, room.ClientListener, readers, sentinels}, func(n int) bool { return n > 0 && n < s.cfg.MaxClients }) {
		s.cfg.Log.Warn().Int("open_files", files).Int("listen", room.Listener).Int("client_listen", room.ClientListener).
			Int("read_listen", readers).Int("sentinel_listen", sentinels).
			Msg("the limit on open files allows fewer connections than --max-clients")
	}
	return room, readers, sentinels
}

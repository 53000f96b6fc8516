package proxy

import (
	"net"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/fleet"
)

func boundAddr(ln net.Listener) string {
	if ln == nil {
		return ""
	}
	return ln.Addr().String()
}

func (s *Server) newFleet(r *relay) *fleet.Fleet {
	cfg := s.cfg
	return fleet.New(fleet.Config{
		RunID: s.runID, Port: cfg.AnnouncePort, Name: cfg.SentinelName, MaxStale: cfg.MaxStale, Peers: cfg.Peers,
		SentinelAddr: boundAddr(cfg.SentinelListener), ReadAddr: boundAddr(cfg.ReadListener),
	}, fleet.Needs{Store: r.store, Link: r.link, Target: r.target, Roster: r.roster, Dialer: newDialer(cfg, s.access.Load), Log: cfg.Log})
}

func (s *Server) readsStatus() status.Reads {
	reads := s.fleet.Status()
	var open map[string]int
	open, reads.Fallbacks = s.gateway.Readers()
	for i := range reads.Replicas {
		reads.Replicas[i].Connections = open[reads.Replicas[i].Addr]
	}
	return reads
}

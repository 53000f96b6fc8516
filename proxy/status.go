package proxy

import (
	"cmp"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

// Status describes the Server now.
func (s *Server) Status() status.Status {
	st := s.quickStatus()
	st.Backlog.Oldest = s.store.Arrival(replstream.Offset(st.Backlog.Start))
	// Replicas mostly share a few offsets, and each look-up reads the index.
	ages := map[int64]float64{0: 0}
	for i := range st.Replicas {
		r := &st.Replicas[i]
		age, known := ages[r.LagBytes]
		if !known {
			if arrived := s.store.Arrival(replstream.Offset(st.Backlog.End - r.LagBytes)); !arrived.IsZero() {
				age = max(st.Now.Sub(arrived).Seconds(), 0)
			}
			ages[r.LagBytes] = age
		}
		r.LagSeconds = age
	}
	return st
}

// quickStatus is Status without what needs the disk.
func (s *Server) quickStatus() status.Status {
	link, state := s.link.current(), s.store.State()
	st := status.Status{
		Version: s.cfg.Version, RunID: s.runID, Started: s.started, Now: time.Now(),
		Listen: s.cfg.Listener.Addr().String(), Ready: state.ID != "",
		Upstream: status.Upstream{
			Configured: s.cfg.Upstream, Addr: link.addr, State: link.name, Since: link.since, LastError: errorText(link.err),
			Acked: s.link.acked.Load(), Compressed: link.compressed, Tier: len(s.link.currentChain()),
		},
		Backlog:  backlogStatus(state),
		Disk:     status.Disk{Used: state.Used, Budget: state.Budget, Failure: errorText(state.Failure), Pins: state.Readers, Previous: state.Previous},
		Replicas: []status.Replica{}, Incoming: s.incoming.status(),
		Connections: int(s.connections.Load()), Tunnels: int(s.front.tunnels.Load()),
	}
	if s.cfg.ClientListener != nil {
		st.ClientListen = s.cfg.ClientListener.Addr().String()
	}
	if last := s.link.traffic.Last.Load(); last != 0 {
		st.Upstream.LastIO = time.Unix(0, last)
	}
	if sn := state.Snapshot; sn != nil {
		st.Snapshot = &status.Snapshot{Offset: int64(sn.Offset), Size: sn.Size, Taken: sn.Taken, Version: sn.Version, Source: sn.Source}
	}
	for _, r := range s.replicas.all() {
		st.Replicas = append(st.Replicas, r.status(state.End))
	}
	slices.SortFunc(st.Replicas, func(a, b status.Replica) int { return cmp.Compare(a.ID, b.ID) })

	st.Decisions, st.Counters = s.journal.Read()
	c := &st.Counters
	c.DamagedFiles, c.DiskErrors, c.Scrubbed = state.DamagedFiles, state.DiskErrors, state.ScrubbedBytes
	c.WireIn = s.link.traffic.Bytes.Load() + s.link.refreshTraffic.Bytes.Load()
	return st
}

func backlogStatus(state backlog.State) status.Backlog {
	b := status.Backlog{
		ID: string(state.ID), Start: int64(state.Start), End: int64(state.End), Fsynced: int64(state.Synced),
		RestoreFrom: state.RestoreFrom, EarlierIDs: []status.Earlier{},
	}
	for _, earlier := range state.Earlier {
		b.EarlierIDs = append(b.EarlierIDs, status.Earlier{ID: string(earlier.ID), Last: int64(earlier.Offset)})
	}
	return b
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

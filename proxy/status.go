package proxy

import (
	"cmp"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

// Status describes the Server now.
func (s *Server) Status() status.Status {
	st := reporter{s}.QuickStatus()
	st.Reads = s.readsStatus()
	st.Backlog.Oldest = s.relay.store.Arrival(replstream.Offset(st.Backlog.Start))
	// Replicas mostly share a few offsets, and each look-up reads the index.
	ages := map[int64]float64{0: 0}
	for i := range st.Replicas {
		r := &st.Replicas[i]
		age, known := ages[r.LagBytes]
		if !known {
			if arrived := s.relay.store.Arrival(replstream.Offset(st.Backlog.End - r.LagBytes)); !arrived.IsZero() {
				age = max(st.Now.Sub(arrived).Seconds(), 0)
			}
			ages[r.LagBytes] = age
		}
		r.LagSeconds = age
	}
	return st
}

// MasterAddr is Status's Upstream.Addr, without the cost of describing every replica.
func (s *Server) MasterAddr() string { return s.relay.link.State().Addr }

// reporter gathers the parts' status, as far as that needs no disk.
type reporter struct{ *Server }

func (s reporter) SnapshotSize() int64 { return s.relay.store.State().SnapshotSize }

// Position describes the link and the store.
func (s reporter) Position() status.Status {
	r := s.relay
	link, state := r.link.State(), r.store.State()
	st := status.Status{
		Version: s.cfg.Version, RunID: s.runID, Started: s.started, Now: time.Now(), Ready: state.ID != "",
		Staleness: r.link.Staleness(state.End).Seconds(), MaxStale: s.cfg.MaxStale.Seconds(),
		Upstream: status.Upstream{
			Configured: s.cfg.Upstream, Addr: link.Addr, State: link.Name, Since: link.Since, LastError: errorText(link.Err),
			Acked: int64(r.link.Acked()), Compressed: link.Compressed, Tier: len(r.link.Chain()),
			LastIO: r.link.Traffic().Last(), Path: link.Path(), Via: link.Via, Slots: r.target.Slots(),
		},
		Backlog: backlogStatus(state),
		Disk: status.Disk{
			Used: state.Used, Budget: state.Budget, Failure: errorText(cmp.Or(state.Failure, state.Trouble)),
			Pins: state.Readers, Previous: state.Previous, WindowCut: state.WindowCut,
		},
		Counters: status.Counters{DamagedFiles: state.DamagedFiles, DiskErrors: state.DiskErrors, Scrubbed: state.ScrubbedBytes},
	}
	st.Backlog.Written = int64(min(r.store.Written(), state.End))
	if sn := state.Snapshot; sn != nil {
		st.Snapshot = &status.Snapshot{Offset: int64(sn.Offset), Size: sn.Size, Taken: sn.Taken, Version: sn.Version, Source: sn.Source}
	}
	return st
}

// QuickStatus adds the listeners, the replicas and the journal to Position.
func (s reporter) QuickStatus() status.Status {
	r, st := s.relay, s.Position()
	st.Listen = s.cfg.Listener.Addr().String()
	if s.cfg.ClientListener != nil {
		st.ClientListen = s.cfg.ClientListener.Addr().String()
	}
	st.Peers = r.link.Peers()
	st.Connections, st.Tunnels = s.sessions.Connections(), s.gateway.Tunnels()
	st.Replicas, st.Incoming = r.downlink.Replicas(replstream.Offset(st.Backlog.End)), s.journal.Incoming()

	disk := st.Counters
	st.Decisions, st.Counters = s.journal.Read()
	c := &st.Counters
	c.DamagedFiles, c.DiskErrors, c.Scrubbed = disk.DamagedFiles, disk.DiskErrors, disk.Scrubbed
	c.WireIn = r.link.Traffic().Bytes.Load() + r.fetcher.Traffic.Bytes.Load()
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

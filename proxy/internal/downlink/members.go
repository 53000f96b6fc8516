package downlink

import (
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/replstream"
)

// Members lists those who follow our stream or wait to, as the source "replicas" sees them.
func (ro *Roster) Members() (members []snapshots.Member) {
	for _, r := range ro.all() {
		st := r.status(0)
		if st.Tool || st.Backup || r.ctx.Err() != nil {
			continue
		}
		m := snapshots.Member{
			ID: r.ID, Addr: st.TrustedAddr, Psyncd: st.Psyncd, Valkey: st.Version, From: r.From,
			Since: r.since, Heard: r.since.Add(time.Duration(r.heard.Load())),
			Waiting: st.State == status.ReplicaWaiting, Applied: replstream.Offset(st.Applied),
		}
		if _, barred := r.d.Barriers.Room(r.From.Offset); barred && m.Waiting {
			m.From = replstream.Position{} // it waits for a full sync, like one that named no position
		}
		r.mu.Lock()
		m.Loaded = r.reader != nil && r.reader.Snapshot != nil && !r.lastAck.IsZero()
		r.mu.Unlock()
		members = append(members, m)
	}
	return members
}

// Package webtest gives the tests of every view of a Status the same example.
package webtest

import (
	"fmt"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

// Busy is a psyncd with every field in use, and that many replicas in step.
func Busy(replicas int) status.Status {
	now := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	const end = 5 << 30
	s := status.Status{
		Version: "v1.2.3", Started: now.Add(-50 * time.Hour), Now: now,
		Listen: "10.0.0.2:6380", ClientListen: "10.0.0.2:6381", Ready: true, Connections: replicas + 12, Tunnels: 12,
		Staleness: 0.2,
		Upstream: status.Upstream{
			Configured: "10.0.0.1:6379", Addr: "10.0.0.1:6379", State: status.LinkUp,
			Since: now.Add(-time.Hour), LastIO: now, Acked: end, Tier: 1, Path: replstream.PathLive,
		},
		Backlog: status.Backlog{
			ID: "8c1f0e7a5b3d49e2a6c4f1d0b9e87a6543210fed", Start: 4 << 30, End: end, Fsynced: end - 100,
			Oldest: now.Add(-90 * time.Minute), RestoreFrom: now.Add(-20 * time.Minute),
		},
		Snapshot: &status.Snapshot{Offset: end - 256<<20, Size: 512 << 20, Taken: now.Add(-20 * time.Minute), Version: "REDIS0010", Source: "origin"},
		Disk:     status.Disk{Used: 1536 << 20, Budget: 2 << 30},
		Incoming: []status.Transfer{{Peer: "10.0.0.1:6379", Started: now.Add(-4 * time.Second), Done: 64 << 20}},
		Decisions: []status.Decision{
			{Time: now.Add(-time.Hour), Side: status.SideUpstream, Peer: "10.0.0.1:6379", Kind: status.KindFull, Reason: "no_history", Detail: "the store is empty"},
			{Time: now.Add(-time.Minute), Side: status.SideDownstream, Peer: "10.0.1.1:6379", Kind: status.KindPartial, Reason: "in_backlog", Detail: "300 MiB to catch up"},
		},
		Counters: status.Counters{
			UpstreamSyncs:   []status.SyncCount{{Kind: status.KindFull, Reason: "no_history", Count: 1}},
			DownstreamSyncs: []status.SyncCount{{Kind: status.KindFull, Reason: "new", Count: 3}, {Kind: status.KindPartial, Reason: "in_backlog", Count: 7}},
			Drops:           map[string]int64{"timeout": 2},
			Rejected:        map[string]int64{"max_clients": 4},
			Refreshes:       []status.RefreshCount{{Source: "origin", Result: "ok", Count: 1}},
			OriginForks:     2, StreamIn: end, SnapshotIn: 1 << 30, WireIn: 6 << 30, StreamOut: 3 * end, SnapshotOut: 3 << 29,
		},
	}
	for i := range replicas {
		ip := fmt.Sprintf("10.0.1.%d", i+1)
		s.Replicas = append(s.Replicas, status.Replica{
			ID: uint64(i + 1), IP: ip, Port: 6379, Remote: ip + ":40000", State: status.ReplicaOnline,
			Since: now.Add(-time.Minute), Sent: end, Acked: end - 2048, LastAck: now, LagBytes: 2048, LagSeconds: 0.5,
			Applied: end - 2048, Staleness: 0.7,
		})
	}
	return s
}

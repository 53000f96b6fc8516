package metrics

import (
	"runtime"
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

// families is the whole catalogue. A name that ends in _total is a counter.
var families = slices.Concat(processFamilies, upstreamFamilies, storeFamilies, replicaFamilies, readFamilies)

var processFamilies = []family{
	newFamily("build_info", "Always 1; the labels name the build.", []string{"version", "goversion"},
		func(v *view, e emit) { e(1, v.Version, runtime.Version()) }),
	single("ready", "1 once there is a history to serve, whether or not the upstream is up.",
		func(v *view) int { return truth(v.Ready) }),
	single("staleness_seconds", "Time since the origin was last known to hold nothing that psyncd lacks; 1e9 if unknown.",
		func(v *view) float64 { return v.Staleness }),
	single("connections", "Open connections on all Redis listeners.",
		func(v *view) int { return v.Connections }),
	single("tunnels", "Application connections being passed through to the origin.",
		func(v *view) int { return v.Tunnels }),
	byReason("rejected_connections_total", "Connections refused or hung up on.",
		func(v *view) map[string]int64 { return v.Counters.Rejected }),
	single("auth_failures_total", "Wrong passwords given on the Redis listeners.",
		func(v *view) int64 { return v.Counters.AuthFailures }),
}

var upstreamFamilies = []family{
	single("upstream_up", "1 while the upstream link is streaming.",
		func(v *view) int { return truth(v.Upstream.State == status.LinkUp) }),
	newFamily("upstream_state", "1 for the link's current state, 0 for the others.", []string{"state"},
		func(v *view, e emit) {
			for _, state := range status.LinkStates {
				e(float64(truth(v.Upstream.State == state)), state)
			}
		}),
	newFamily("origin_path", "1 for the state of the path to the origin through all tiers, 0 for the others.", []string{"path"},
		func(v *view, e emit) {
			for _, path := range []string{replstream.PathLive, replstream.PathHeld, replstream.PathDown} {
				e(float64(truth(v.Upstream.Path == path)), path)
			}
		}),
	newFamily("upstream_info", "Always 1; the labels name the current master and replication id.", []string{"address", "replication_id"},
		func(v *view, e emit) { e(1, v.Upstream.Addr, v.Backlog.ID) }),
	single("upstream_via_peer", "1 while the stream comes from a peer in place of the upstream.",
		func(v *view) int { return truth(v.Upstream.Via != "") }),
	newFamily("peer_up", "1 while the peer answers.", []string{"peer"},
		func(v *view, e emit) {
			for _, peer := range v.Peers {
				e(float64(truth(peer.Up)), peer.Addr)
			}
		}),
	single("upstream_tier", "1 directly below a stock server, 2 below one psyncd, and so on.",
		func(v *view) int { return v.Upstream.Tier }),
	timestamp("upstream_last_change_timestamp_seconds", "When the link last came up or went down.",
		func(v *view) time.Time { return v.Upstream.Since }),
	timestamp("upstream_last_io_timestamp_seconds", "When the upstream last sent a byte. Absent before the first.",
		func(v *view) time.Time { return v.Upstream.LastIO }),
	single("upstream_acked_offset", "The offset last acknowledged to the upstream.",
		func(v *view) int64 { return v.Upstream.Acked }),
	newFamily("received_bytes_total", "Bytes received, after decompression.", []string{"type"},
		func(v *view, e emit) {
			e(float64(v.Counters.StreamIn), "stream")
			e(float64(v.Counters.SnapshotIn), "snapshot")
		}),
	single("upstream_wire_bytes_total", "Bytes received from the upstream, before decompression.",
		func(v *view) int64 { return v.Counters.WireIn }),
	syncs("upstream_syncs_total", "Syncs with the upstream.",
		func(v *view) []status.SyncCount { return v.Counters.UpstreamSyncs }),
	single("origin_forks_total", "Snapshots asked of a stock upstream, each of which can cost it a fork.",
		func(v *view) int64 { return v.Counters.OriginForks }),
	newFamily("snapshot_refreshes_total", "Attempts to get a newer snapshot.", []string{"source", "result"}, refreshes),
	single("incoming_snapshots", "Snapshots being received.",
		func(v *view) int { return len(v.Incoming) }),
}

var storeFamilies = []family{
	single("backlog_start_offset", "The earliest offset that a replica can resume from.",
		func(v *view) int64 { return v.Backlog.Start }),
	single("backlog_end_offset", "The offset of the last byte held, as in master_repl_offset.",
		func(v *view) int64 { return v.Backlog.End }),
	single("backlog_fsynced_offset", "The offset of the last byte known to be on disk.",
		func(v *view) int64 { return v.Backlog.Fsynced }),
	single("backlog_size_bytes", "Stream bytes held.",
		func(v *view) int64 { return v.Backlog.End - v.Backlog.Start }),
	single("backlog_window_seconds", "Age of the oldest stream byte held: how long a replica can be away and still resume.",
		func(v *view) float64 { return v.age(v.Backlog.Oldest) }),
	single("restore_window_seconds", "How far back an export can reach.",
		func(v *view) float64 { return v.age(v.Backlog.RestoreFrom) }),
	single("restore_window_cut", "1 while the disk budget keeps less than --restore-window restorable.",
		func(v *view) int { return truth(v.Disk.WindowCut) }),
	single("snapshot_available", "1 if there is a snapshot that a new replica could use.",
		func(v *view) int { return truth(v.Snapshot != nil) }),
	ofSnapshot("snapshot_size_bytes", "Size of that snapshot.",
		func(v *view) float64 { return float64(v.Snapshot.Size) }),
	ofSnapshot("snapshot_age_seconds", "Age of that snapshot.",
		func(v *view) float64 { return v.age(v.Snapshot.Taken) }),
	ofSnapshot("snapshot_replay_bytes", "Stream bytes that a new replica replays after that snapshot.",
		func(v *view) float64 { return float64(max(0, v.Backlog.End-v.Snapshot.Offset)) }),
	single("disk_used_bytes", "Bytes in the store's folder.",
		func(v *view) int64 { return v.Disk.Used }),
	single("disk_budget_bytes", "The most that the store's folder may hold.",
		func(v *view) int64 { return v.Disk.Budget }),
	single("disk_failing", "1 while the store cannot be written, a write hangs, or reads fail.",
		func(v *view) int { return truth(v.Disk.Failure != "") }),
	single("disk_errors_total", "Failed writes to the store.",
		func(v *view) int64 { return v.Counters.DiskErrors }),
	single("store_pins", "Holds that keep a snapshot or a part of the backlog from deletion.",
		func(v *view) int { return v.Disk.Pins }),
	single("store_previous_histories", "Replaced histories that are still on disk.",
		func(v *view) int { return v.Disk.Previous }),
	single("store_damaged_files_total", "Files that failed their checksum.",
		func(v *view) int64 { return v.Counters.DamagedFiles }),
	single("store_scrubbed_bytes_total", "Bytes read back and verified in the background.",
		func(v *view) int64 { return v.Counters.Scrubbed }),
}

var replicaFamilies = []family{
	newFamily("replicas", "Connected replicas and backup clients.", []string{"state"},
		func(v *view, e emit) {
			count := map[string]int{}
			for i := range v.Replicas {
				count[v.Replicas[i].State]++
			}
			for _, state := range status.ReplicaStates {
				e(float64(count[state]), state)
			}
		}),
	newFamily("sent_bytes_total", "Bytes sent to replicas, before compression.", []string{"type"},
		func(v *view, e emit) {
			e(float64(v.Counters.StreamOut), "stream")
			e(float64(v.Counters.SnapshotOut), "snapshot")
		}),
	syncs("downstream_syncs_total", "Answers to PSYNC and SYNC.",
		func(v *view) []status.SyncCount { return v.Counters.DownstreamSyncs }),
	byReason("dropped_replicas_total", "Replicas that psyncd disconnected.",
		func(v *view) map[string]int64 { return v.Counters.Drops }),
	perReplica("replica_online", "1 if the replica is following the stream, 0 while it waits for, receives or loads a snapshot.",
		func(r *status.Replica) float64 { return float64(truth(r.State == status.ReplicaOnline)) }),
	perReplica("replica_acked_offset", "The offset that the replica last acknowledged.",
		func(r *status.Replica) float64 { return float64(r.Acked) }),
	perReplica("replica_lag_bytes", "Stream bytes that the replica has not acknowledged.",
		func(r *status.Replica) float64 { return float64(r.LagBytes) }),
	perReplica("replica_staleness_seconds", "Time since the origin was last known to hold nothing that the replica lacks; 1e9 if unknown.",
		func(r *status.Replica) float64 { return r.Staleness }),
	perReplica("replica_lag_seconds", "Age of the oldest byte that the replica has not acknowledged.",
		func(r *status.Replica) float64 { return r.LagSeconds }),
}

func single[N int | int64 | float64](name, help string, value func(*view) N) family {
	return newFamily(name, help, nil, func(v *view, e emit) { e(float64(value(v))) })
}

func timestamp(name, help string, value func(*view) time.Time) family {
	return newFamily(name, help, nil, func(v *view, e emit) {
		if t := value(v); !t.IsZero() {
			e(float64(t.UnixMilli()) / 1e3)
		}
	})
}

func ofSnapshot(name, help string, value func(*view) float64) family {
	return newFamily(name, help+" Absent without one.", nil, func(v *view, e emit) {
		if v.Snapshot != nil {
			e(value(v))
		}
	})
}

func perReplica(name, help string, value func(*status.Replica) float64) family {
	return newFamily(name, help, []string{"replica"}, func(v *view, e emit) {
		for i := range v.Replicas {
			e(value(&v.Replicas[i]), v.replicaLabels[i])
		}
	})
}

func byReason(name, help string, counts func(*view) map[string]int64) family {
	return newFamily(name, help, []string{"reason"}, func(v *view, e emit) {
		for reason, n := range counts(v) {
			e(float64(n), reason)
		}
	})
}

func syncs(name, help string, counts func(*view) []status.SyncCount) family {
	return newFamily(name, help, []string{"kind", "reason"}, func(v *view, e emit) {
		for _, c := range counts(v) {
			e(float64(c.Count), c.Kind, c.Reason)
		}
	})
}

// refreshes starts every series at zero, since increase() misses an event that creates one.
func refreshes(v *view, e emit) {
	counts := map[[2]string]int64{}
	for _, source := range []string{"origin", "local", "replica"} {
		counts[[2]string{source, "ok"}] = 0
		counts[[2]string{source, "failed"}] = 0
	}
	for _, c := range v.Counters.Refreshes {
		counts[[2]string{c.Source, c.Result}] += c.Count
	}
	for labels, n := range counts {
		e(float64(n), labels[0], labels[1])
	}
}

// age is zero for the zero time.
func (v *view) age(t time.Time) float64 {
	if t.IsZero() {
		return 0
	}
	return max(0, v.Now.Sub(t).Seconds())
}

func truth(b bool) int {
	if b {
		return 1
	}
	return 0
}

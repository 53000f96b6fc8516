// Package journal logs and counts what the proxy decides.
package journal

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/internal/status"
)

const keptDecisions = 100

// Journal is safe for concurrent use.
type Journal struct {
	OriginForks, AuthFailures                    atomic.Int64
	StreamIn, SnapshotIn, StreamOut, SnapshotOut atomic.Int64

	Log zerolog.Logger

	mu        sync.Mutex
	decisions []status.Decision
	incoming  []*Transfer
	syncs     map[syncKey]int64
	refreshes map[status.RefreshCount]int64
	rejected  map[string]int64
	// refused has the reason that each peer was last given.
	refused      map[string]string
	refusedSince time.Time
}

type syncKey struct{ side, kind, reason string }

// New returns a Journal that logs to log.
func New(log zerolog.Logger) *Journal {
	return &Journal{Log: log, syncs: map[syncKey]int64{}, refreshes: map[status.RefreshCount]int64{}, rejected: map[string]int64{}}
}

var messages = map[string]string{
	status.KindFull:    "full sync",
	status.KindPartial: "partial resync",
	status.KindRewind:  "rewound to the fork point",
	status.KindRefresh: "refreshing the snapshot",
	status.KindFailed:  "refresh failed",
	status.KindBackup:  "sending a backup",
	status.KindRefused: "sync refused",
	status.KindDropped: "replica dropped",
	status.KindHeld:    "holding the old data",
}

// Decide records a decision. Fields are further keys and values for the log.
func (j *Journal) Decide(d status.Decision, fields ...any) {
	level := zerolog.WarnLevel
	switch d.Kind {
	case status.KindFull, status.KindPartial, status.KindRefresh, status.KindBackup:
		level = zerolog.InfoLevel
	}
	d.Time = time.Now()
	j.mu.Lock()
	j.syncs[syncKey{d.Side, d.Kind, d.Reason}]++
	if j.isRepeat(d) {
		j.mu.Unlock()
		return
	}
	j.decisions = append(j.decisions[max(len(j.decisions)-keptDecisions+1, 0):], d)
	j.mu.Unlock()
	j.Log.WithLevel(level).Str("side", d.Side).Str("peer", d.Peer).Str("kind", d.Kind).Str("reason", d.Reason).
		Fields(fields).Str("detail", d.Detail).Msg(messages[d.Kind])
}

// isRepeat needs mu. A replica that is refused asks again every second, and is
// only counted until the minute is over.
func (j *Journal) isRepeat(d status.Decision) bool {
	if d.Time.Sub(j.refusedSince) > time.Minute {
		j.refused, j.refusedSince = map[string]string{}, d.Time
	}
	if d.Kind != status.KindRefused {
		delete(j.refused, d.Peer)
		return false
	}
	repeat := j.refused[d.Peer] == d.Reason
	j.refused[d.Peer] = d.Reason
	return repeat
}

// Refreshed counts a refresh from a kind of source.
func (j *Journal) Refreshed(source string, err error) {
	key := status.RefreshCount{Source: source, Result: "ok"}
	if err != nil {
		key.Result = "failed"
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.refreshes[key]++
}

// Reject counts a connection that was refused or hung up on. It logs the first
// of a reason and then ever fewer, since a peer sets the pace.
func (j *Journal) Reject(remote, reason string, err error) {
	j.mu.Lock()
	j.rejected[reason]++
	n := j.rejected[reason]
	j.mu.Unlock()
	if n <= 10 || n&(n-1) == 0 {
		j.Log.Warn().Str("remote", remote).Str("reason", reason).Err(err).Int64("so_far", n).Msg("connection rejected")
	}
}

// Read returns the recent decisions and the counters that the Journal keeps.
func (j *Journal) Read() ([]status.Decision, status.Counters) {
	j.mu.Lock()
	defer j.mu.Unlock()
	c := status.Counters{
		UpstreamSyncs: []status.SyncCount{}, DownstreamSyncs: []status.SyncCount{}, Refreshes: []status.RefreshCount{},
		Drops: map[string]int64{}, Rejected: maps.Clone(j.rejected),
		OriginForks: j.OriginForks.Load(), AuthFailures: j.AuthFailures.Load(),
		StreamIn: j.StreamIn.Load(), SnapshotIn: j.SnapshotIn.Load(), StreamOut: j.StreamOut.Load(), SnapshotOut: j.SnapshotOut.Load(),
	}
	for _, key := range slices.SortedFunc(maps.Keys(j.syncs), func(a, b syncKey) int {
		return cmp.Or(cmp.Compare(a.kind, b.kind), cmp.Compare(a.reason, b.reason))
	}) {
		count := status.SyncCount{Kind: key.kind, Reason: key.reason, Count: j.syncs[key]}
		switch {
		case key.kind == status.KindRefresh, key.kind == status.KindFailed, key.kind == status.KindHeld:
		case key.kind == status.KindDropped:
			c.Drops[key.reason] = count.Count
		case key.side == status.SideUpstream:
			c.UpstreamSyncs = append(c.UpstreamSyncs, count)
		default:
			c.DownstreamSyncs = append(c.DownstreamSyncs, count)
		}
	}
	for key, n := range j.refreshes {
		key.Count = n
		c.Refreshes = append(c.Refreshes, key)
	}
	slices.SortFunc(c.Refreshes, func(a, b status.RefreshCount) int { return cmp.Compare(a.Source+a.Result, b.Source+b.Result) })
	return append([]status.Decision{}, j.decisions...), c
}

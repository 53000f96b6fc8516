package downlink

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/fanout"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// replica is a connection that has sent PSYNC or SYNC.
type replica struct {
	Request
	d   *Downlink
	out *wire.Sender
	// ip is what it announced, or else that of remote, its end of the connection.
	ip, remote string
	since      time.Time
	backup     bool
	// trustedAddr is where it may be dialled; empty unless it is trusted.
	trustedAddr string
	// endOnArrival is where our stream ended when it came.
	endOnArrival replstream.Offset

	// These are for the job that writes, and writing counts until the last has ended.
	writing   sync.WaitGroup
	tap       fanout.Tap
	socket    int   // as lent to the Hub, or -1
	burst     int   // bytes sent since it last parked or yielded
	ungranted int64 // bytes of its snapshot or first lag that the Pacer has yet to grant
	streaming bool  // it is past its snapshot

	// watch is only for the goroutine of Run.
	watch progress
	// ctx ends, with the reason, when the replica goes or is dropped.
	ctx  context.Context
	drop context.CancelCauseFunc

	// heard is when it last sent anything, and moved when it last took snapshot
	// bytes; both count from since.
	heard, moved atomic.Int64
	tool         atomic.Bool
	// paced says that it is we who keep it waiting.
	paced atomic.Bool
	// succeeded says that its full sync has been reported as a success.
	succeeded atomic.Bool

	mu       sync.Mutex
	state    string
	reader   *backlog.Reader
	transfer *journal.Transfer
	slot     *slot
	// floor is the offset that it had or was sent a snapshot of; acked is 0 until it says so.
	floor, acked replstream.Offset
	lastAck      time.Time
	caughtUpAt   *replstream.Offset
	staleChain   bool
}

func (r *replica) name() string {
	if r.Offer.Port == 0 {
		return r.remote
	}
	return net.JoinHostPort(r.ip, strconv.Itoa(r.Offer.Port))
}

func (r *replica) touch(clock *atomic.Int64) { clock.Store(int64(time.Since(r.since))) }

func (r *replica) setState(state string) {
	r.touch(&r.moved)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.state = state
}

// chainChanged has a psyncd reconnect. One that is taking a snapshot may first
// finish and acknowledge it, so that it can resume.
func (r *replica) chainChanged() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.staleChain = true; r.transfer == nil || !r.lastAck.IsZero() {
		r.drop(errChainChanged)
	}
}

func (r *replica) status(end replstream.Offset) status.Replica {
	r.mu.Lock()
	defer r.mu.Unlock()
	st := status.Replica{
		ID: r.ID, IP: r.ip, Port: r.Offer.Port, Remote: r.remote, State: r.state, Since: r.since,
		Psyncd: r.Offer.Psyncd, Backup: r.backup, Acked: int64(r.acked), LastAck: r.lastAck,
		Tool: r.tool.Load() || r.Offer.StreamOnly, TrustedAddr: r.trustedAddr, Version: r.Offer.Version, Applied: -1,
	}
	if r.state == status.ReplicaLoading && (!r.lastAck.IsZero() || !r.PSYNC) {
		st.State = status.ReplicaOnline
	}
	if r.state == status.ReplicaSnapshot {
		st.Transfer = new(r.transfer.Status())
	}
	if r.reader != nil {
		st.Sent = int64(r.reader.Offset())
		has := max(r.floor, r.acked)
		if !r.PSYNC {
			has = r.reader.Offset()
		}
		if !r.PSYNC || r.reader.Snapshot == nil || !r.lastAck.IsZero() {
			st.Applied = int64(has)
		}
		if !r.backup {
			st.LagBytes = int64(max(end-has, 0))
		}
	}
	return st
}

// Why we drop a replica, besides the store's reasons.
var (
	errReplicaTimeout = errors.New("it has been silent, or taken nothing, for --repl-timeout")
	errReplicaStuck   = errors.New("it sends keepalives, but has made no progress for far longer than a load of this size takes")
	errTooStale       = errors.New("psyncd is further behind the origin than --max-stale")
	errChainChanged   = errors.New("the chain of psyncd above it has changed")
)

// dropReason is the code for a drop that was our doing, or else empty.
func dropReason(err error) string {
	var damage *backlog.Damage
	if errors.As(err, &damage) {
		return "damage"
	}
	if errors.Is(err, errReplicaStuck) {
		return "timeout"
	}
	for reason, cause := range map[string]error{
		"disk_budget": backlog.ErrEvicted, "new_id": backlog.ErrNewID, "rewound": backlog.ErrRewound,
		"history_replaced": backlog.ErrReplaced, "disk_failure": backlog.ErrLostTail,
		"timeout": errReplicaTimeout, "chain_changed": errChainChanged, policy.TooStale: errTooStale, "protocol": replstream.ErrProtocol,
		policy.ClusterCommand: errBarrier,
	} {
		if errors.Is(err, cause) {
			return reason
		}
	}
	return ""
}

func (r *replica) report(err error) {
	ours := r.d.Store.State()
	st := r.status(ours.End)
	if reason := dropReason(err); reason != "" {
		r.decide(status.KindDropped, reason, fmt.Sprintf("%v; it was sent up to %d, and we hold %s", err, st.Sent, journal.History(ours.History)),
			"sent_offset", st.Sent, "lag_bytes", st.LagBytes)
		return
	}
	event := r.d.Journal.Log.Info().Str("peer", r.name()).Str("state", st.State).Int64("sent_offset", st.Sent)
	if !wire.HungUp(err) && !errors.Is(err, context.Canceled) {
		event.Err(err)
	}
	event.Msg("replica disconnected")
}

func (r *replica) decide(kind, reason, detail string, fields ...any) {
	r.d.Journal.Decide(status.Decision{Side: status.SideDownstream, Peer: r.name(), Kind: kind, Reason: reason, Detail: detail}, fields...)
}

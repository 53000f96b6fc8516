package proxy

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// replica is a connection that has sent PSYNC or SYNC.
type replica struct {
	s      *Server
	id     uint64
	conn   net.Conn
	out    *wire.Sender
	offer  replstream.Offer
	ip     string
	since  time.Time
	psync  bool // it sent PSYNC, so it expects a reply line and will acknowledge
	backup bool
	burst  int   // bytes sent since it last parked or yielded
	unpaid int64 // bytes of its snapshot or first lag that the pacer has yet to grant
	// ctx ends, with the reason, when the replica goes or is dropped.
	ctx  context.Context
	drop context.CancelCauseFunc

	// heard is when it last sent anything, and moved when it last took snapshot
	// bytes; both count from the Server's start.
	heard, moved atomic.Int64
	// paced says that it is we who keep it waiting.
	paced   atomic.Bool
	settled atomic.Bool

	mu       sync.Mutex
	state    string
	reader   *backlog.Reader
	transfer *transfer
	// floor is the offset that it had or was sent a snapshot of; acked is 0 until it says so.
	floor, acked replstream.Offset
	lastAck      time.Time
	settlesAt    *replstream.Offset
	staleChain   bool
}

func (r *replica) name() string {
	if r.offer.Port == 0 {
		return r.conn.RemoteAddr().String()
	}
	return net.JoinHostPort(r.ip, strconv.Itoa(r.offer.Port))
}

func (r *replica) touch(clock *atomic.Int64) { clock.Store(int64(time.Since(r.s.started))) }

func (r *replica) setState(state string) {
	r.touch(&r.moved)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.state = state
}

// listen takes acknowledgements and keepalives until the connection ends.
func (r *replica) listen(c *session) error {
	for {
		request, err := replstream.ReadRequest(c.r, strangerLimits)
		if err != nil {
			return err
		}
		r.touch(&r.heard)
		offset, isAck := replstream.ParseAck(request)
		r.mu.Lock()
		// An ACK can overtake the change of state that follows the snapshot's last byte.
		if isAck = isAck && r.psync && r.reader != nil; isAck {
			r.acked, r.lastAck = max(r.acked, offset), time.Now()
		}
		leave := isAck && r.staleChain
		r.mu.Unlock()
		if leave {
			return errChainChanged
		}
		if isAck {
			r.s.link.replicaAcked()
			r.settle()
		}
	}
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

// timedOut reports whether the replica has been silent for too long. One that
// sent SYNC never speaks, so only its snapshot can stall.
func (r *replica) timedOut() bool {
	r.mu.Lock()
	state := r.state
	r.mu.Unlock()
	if state == status.ReplicaWaiting || r.paced.Load() || (!r.psync && state != status.ReplicaSnapshot) {
		return false
	}
	return time.Since(r.s.started)-time.Duration(max(r.heard.Load(), r.moved.Load())) > r.s.cfg.ReplTimeout
}

func (r *replica) status(end replstream.Offset) status.Replica {
	r.mu.Lock()
	defer r.mu.Unlock()
	st := status.Replica{
		ID: r.id, IP: r.ip, Port: r.offer.Port, Remote: r.conn.RemoteAddr().String(), State: r.state, Since: r.since,
		Psyncd: r.offer.Psyncd, Backup: r.backup, Acked: int64(r.acked), LastAck: r.lastAck,
	}
	if r.state == status.ReplicaLoading && (!r.lastAck.IsZero() || !r.psync) {
		st.State = status.ReplicaOnline
	}
	if r.state == status.ReplicaSnapshot {
		st.Transfer = new(r.transfer.status())
	}
	if r.reader != nil {
		st.Sent = int64(r.reader.Offset())
		has := max(r.floor, r.acked)
		if !r.psync {
			has = r.reader.Offset()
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
	errChainChanged   = errors.New("the chain of psyncd above it has changed")
)

// dropReason is the code for a drop that was our doing, or else empty.
func dropReason(err error) string {
	var damage *backlog.Damage
	if errors.As(err, &damage) {
		return "damage"
	}
	for reason, cause := range map[string]error{
		"disk_budget": backlog.ErrEvicted, "new_id": backlog.ErrNewID, "rewound": backlog.ErrRewound,
		"history_replaced": backlog.ErrReplaced, "disk_failure": backlog.ErrLostTail,
		"timeout": errReplicaTimeout, "chain_changed": errChainChanged, "protocol": replstream.ErrProtocol,
	} {
		if errors.Is(err, cause) {
			return reason
		}
	}
	return ""
}

func (r *replica) report(err error) {
	ours := r.s.store.State()
	st := r.status(ours.End)
	if reason := dropReason(err); reason != "" {
		r.decide(status.KindDropped, reason, fmt.Sprintf("%v; it was sent up to %d, and we hold %s", err, st.Sent, describeHistory(ours.History)),
			"sent_offset", st.Sent, "lag_bytes", st.LagBytes)
		return
	}
	event := r.s.log.Info().Str("peer", r.name()).Str("state", st.State).Int64("sent_offset", st.Sent)
	if !hungUp(err) && !errors.Is(err, context.Canceled) {
		event.Err(err)
	}
	event.Msg("replica disconnected")
}

func (r *replica) decide(kind, reason, detail string, fields ...any) {
	r.s.journal.Decide(status.Decision{Side: status.SideDownstream, Peer: r.name(), Kind: kind, Reason: reason, Detail: detail}, fields...)
}

// roster is the set of replicas.
type roster struct {
	mu   sync.Mutex
	byID map[uint64]*replica
}

func (ro *roster) add(r *replica) (remove func()) {
	ro.mu.Lock()
	defer ro.mu.Unlock()
	if ro.byID == nil {
		ro.byID = map[uint64]*replica{}
	}
	ro.byID[r.id] = r
	return func() {
		ro.mu.Lock()
		defer ro.mu.Unlock()
		delete(ro.byID, r.id)
	}
}

func (ro *roster) all() []*replica {
	ro.mu.Lock()
	defer ro.mu.Unlock()
	return slices.Collect(maps.Values(ro.byID))
}

// acknowledged is the offset that n replicas have acknowledged on the present
// history, or 0. A replica whose old connection lingers counts once.
func (ro *roster) acknowledged(n int) replstream.Offset {
	byName := map[string]replstream.Offset{}
	for _, r := range ro.all() {
		r.mu.Lock()
		if r.reader != nil && !r.backup && r.ctx.Err() == nil {
			byName[r.name()] = max(byName[r.name()], min(r.acked, r.reader.Limit()))
		}
		r.mu.Unlock()
	}
	if len(byName) < n {
		return 0
	}
	return slices.Sorted(maps.Values(byName))[len(byName)-n]
}

// oldestVersion is the oldest among version and those that Valkey replicas have announced.
func (ro *roster) oldestVersion(version string) string {
	for _, r := range ro.all() {
		version = replstream.OlderVersion(version, r.offer.Version)
	}
	return version
}

func (s *Server) watchReplicas(ctx context.Context) {
	for pause(ctx, min(time.Second, s.cfg.ReplTimeout/4), nil) {
		for _, r := range s.replicas.all() {
			if r.timedOut() {
				r.drop(errReplicaTimeout)
			}
		}
	}
}

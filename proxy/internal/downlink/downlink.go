// Package downlink serves replicas: it answers PSYNC, feeds them from the store,
// and keeps the roster of who has acknowledged what.
package downlink

import (
	"bufio"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/barrier"
	"github.com/psyncd/psyncd/proxy/internal/fanout"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// Config is the operator's part in a Downlink.
type Config struct {
	// MaxReplay returns the longest replay that a new replica should get.
	MaxReplay func(backlog.State) int64
	// Timeout is --repl-timeout.
	Timeout time.Duration
	// NoReplay gives every full sync a snapshot that is no older than its request.
	NoReplay bool
	// MaxStale, unless 0, is the staleness past which replicas are kept out.
	MaxStale time.Duration
	Trust    Trust
}

// Needs is what a Downlink works with.
type Needs struct {
	Store     Store
	Link      Link
	Snapshots Snapshots
	Roster    *Roster
	Barriers  *barrier.Index
	Hub       *fanout.Hub
	// Pacer and Yielder belong to the process, not to one origin.
	Pacer   *Pacer
	Yielder interface{ Yield() }
	Journal *journal.Journal
	// Changed is fired when the link's state, the history or the snapshot has changed.
	Changed *wait.Signal
}

// Store is the readers' side of the store.
type Store interface {
	State() backlog.State
	Resume(from replstream.Position) (*backlog.Reader, error)
	Full(stream bool) (*backlog.Reader, error)
}

// Link is the connection to the upstream.
type Link interface {
	State() uplink.State
	Chain() []string
	OriginOffset(ctx context.Context) (offset replstream.Offset, exact bool, err error)
	Staleness(offset replstream.Offset) time.Duration
	ReplicaAcked()
}

// Snapshots gets newer ones.
type Snapshots interface {
	Ask(snapshots.Demand) *snapshots.Ticket
	Withdraw(*snapshots.Ticket)
	Outcome(caughtUp bool)
	LoadFailed(version string)
	ListsOrigin() bool
}

// Downlink serves the replicas of one origin.
type Downlink struct {
	Needs
	cfg     Config
	loads   loads
	started time.Time
}

// New returns a Downlink. Run must go on beside Serve.
func New(cfg Config, needs Needs) *Downlink {
	return &Downlink{Needs: needs, cfg: cfg, started: time.Now()}
}

// Request is a PSYNC or SYNC, with the connection that it came on.
type Request struct {
	// ID is unique to the connection.
	ID   uint64
	Conn net.Conn
	// R has what the peer sends next.
	R     *bufio.Reader
	Offer replstream.Offer
	// PSYNC says that the peer expects a reply line and will acknowledge. From is
	// zero if it names no position.
	PSYNC bool
	From  replstream.Position
	// ToldChain is the chain that a psyncd was given in its handshake.
	ToldChain []string
	// User is who has logged in. Privileged says that this is an admin or has the
	// upstream's credentials, and Tool that it has the role tool.
	User             string
	Privileged, Tool bool
}

// Serve answers a Request and feeds the peer for the rest of the connection.
func (d *Downlink) Serve(ctx context.Context, request Request) {
	r := &replica{
		Request: request, d: d, out: wire.NewSender(request.Conn), ip: request.Offer.IP, since: time.Now(), state: status.ReplicaWaiting,
		endOnArrival: d.Store.State().End, trustedAddr: d.cfg.Trust.addressOf(request),
		// An old redis-cli sends a bare SYNC both for --rdb and for --replica.
		backup: request.Offer.SnapshotOnly || (!request.PSYNC && request.Offer.Port == 0 && !request.Offer.StreamOnly),
	}
	if r.ip == "" {
		r.ip, _, _ = net.SplitHostPort(r.Conn.RemoteAddr().String())
	}
	r.ctx, r.drop = context.WithCancelCause(ctx)
	context.AfterFunc(r.ctx, func() { wire.Abort(r.Conn) })
	remove := d.Roster.add(r)
	if r.ToldChain != nil && !r.backup && !slices.Equal(r.ToldChain, d.Link.Chain()) {
		r.drop(errChainChanged)
	}
	var listener sync.WaitGroup
	listener.Go(func() { r.drop(r.listen()) })

	err := r.serve()
	if cause := context.Cause(r.ctx); cause != nil && err != nil {
		err = cause // the error is only that of the closed socket
	}
	r.noteKeptOut()
	remove()
	d.loads.ended(r, err)
	if err != nil {
		r.report(err)
	}
	if err == nil || errors.Is(err, backlog.ErrNewID) || errors.Is(err, errBarrier) {
		// What was sent is good, and a reset could still discard it.
		wire.CloseWrite(r.Conn)
		wait.Pause(r.ctx, d.cfg.Timeout, nil)
	}
	r.drop(err)
	listener.Wait()
}

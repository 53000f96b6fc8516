// Package downlink serves replicas: it answers PSYNC, feeds them from the store,
// and keeps the roster of who has acknowledged what.
package downlink

import (
	"context"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/barrier"
	"github.com/psyncd/psyncd/proxy/internal/fanout"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/snapshots"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wait"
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
	cfg      Config
	loads    loads
	sleepers sleepers
	workers  wait.Workers
	started  time.Time
}

// New returns a Downlink. Run must go on while it serves.
func New(cfg Config, needs Needs) *Downlink {
	return &Downlink{Needs: needs, cfg: cfg, started: time.Now()}
}

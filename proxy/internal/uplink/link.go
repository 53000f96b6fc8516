// Package uplink follows the master: it knows its address, negotiates with it,
// writes its stream to the store, and acknowledges it.
package uplink

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/barrier"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// Config is the operator's part in a Link.
type Config struct {
	// NodeID names this process in a chain of psyncd.
	NodeID string
	// AckFsynced and AckReplicas say what an ACK promises.
	AckFsynced      bool
	AckReplicas     int
	HoldEmptyOrigin bool
	// Join says that a source other than the origin can give the first snapshot of a history.
	Join bool
	// Peers are the addresses of the other psyncd of the same origin.
	Peers []string
}

// Needs is what a Link works with.
type Needs struct {
	Store     Store
	Publisher Publisher
	Replicas  Replicas
	Gate      Gate
	Target    *Target
	Barriers  *barrier.Index
	Dialer    *remote.Dialer
	Journal   *journal.Journal
	// Changed is fired when the link's state or the history has changed.
	Changed *wait.Signal
}

// Store is the writer's side of the store.
type Store interface {
	Notes
	State() backlog.State
	Written() replstream.Offset
	Arrival(offset replstream.Offset) time.Time
	Prepare() error
	Append(p []byte, db int) error
	AppendPart(p []byte) error
	ExpectEnd(end replstream.Offset)
	Flush() error
	AwaitRoom(ctx context.Context, n int) error
	Drain(ctx context.Context) error
	SyncContext(ctx context.Context) error
	Fork(at replstream.Position) error
	Join(at replstream.Position, earlier []replstream.Position) error
	Rewind(at replstream.Position) (abandoned string, err error)
	Receive(at replstream.Position, size int64) (*backlog.Incoming, error)
}

// Publisher hands new stream to the replicas that are caught up.
type Publisher interface {
	Publish(p []byte, end replstream.Offset) (written int64)
	// Hurry ends a batch window early. Flush returns once nothing that was published still waits.
	Hurry()
	Flush()
}

// Replicas are those below this psyncd.
type Replicas interface {
	// Acknowledged is the offset that n of them have, or 0.
	Acknowledged(n int) replstream.Offset
	// ChainChanged has every psyncd among them reconnect.
	ChainChanged()
}

// Gate gives leave for a full sync, and is told how each attempt went.
type Gate interface {
	AllowFullSync(upstream replstream.Info) error
	FullSyncEnded(upstream *remote.Conn, err error)
	LinkEnded(a policy.Attempt, why error)
	NewMaster()
}

// State is the link at one moment.
type State struct {
	// Name is one of status.LinkStates.
	Name string
	// Addr is the master's. Via is the peer's while the link is on one.
	Addr, Via string
	// Since is when it last came up or went down, and Err why it last went down.
	Since time.Time
	Err   error
	// Legacy says that the upstream knows only SYNC.
	Legacy, Compressed bool
	// Modern says that the last upstream was of Redis 4.0 or later.
	Modern bool
	// Live says that the stream reaches us from the origin, through all tiers.
	// Deliberate says that it does not because of a hold or a pause, here or above.
	Live, Deliberate bool
}

// Up reports whether the link is streaming.
func (s State) Up() bool { return s.Name == status.LinkUp }

// Path sums up Live and Deliberate as one of replstream's Path values.
func (s State) Path() string {
	switch {
	case s.Live:
		return replstream.PathLive
	case s.Deliberate:
		return replstream.PathHeld
	}
	return replstream.PathDown
}

// Link is the one connection that feeds the store, and the store's writer.
type Link struct {
	Needs
	cfg     Config
	traffic wire.Traffic
	// retry cuts a backoff short.
	retry     wait.Bell
	acks      acks
	staleness *staleness
	peers     []*peer
	warnBlind sync.Once

	mu    sync.Mutex
	state State
	path  path
	drop  context.CancelCauseFunc
	// chain is our id and those of every psyncd above us.
	chain []string
	// accepted says that PSYNCD ACCEPT has lifted the hold, until a link is next up.
	accepted bool

	// Only Run's goroutine uses what follows.
	redial  redial
	detours detours
	// stalls counts the full syncs in a row that were given up for lack of progress.
	stalls      int
	attempt     policy.Attempt
	behindSince time.Time
	noRewind    bool
	huge        hugeUnit
	// joinForked says that the last join was answered with a full sync.
	joinForked  bool
	warned      map[string]bool
	warnedOfAck time.Time
	logged      struct {
		text string
		at   time.Time
	}
}

// New returns a Link that is down until Run.
func New(cfg Config, needs Needs) *Link {
	return &Link{
		Needs: needs, cfg: cfg, retry: wait.NewBell(), acks: acks{wake: wait.NewBell()},
		chain: []string{cfg.NodeID}, warned: map[string]bool{}, staleness: newStaleness(needs.Store), peers: newPeers(cfg.Peers),
		state: State{Name: status.LinkDown, Since: time.Now()},
	}
}

// State is the link's state with regard to the master that it should be on.
func (l *Link) State() State {
	addr, _, _ := l.Target.Master()
	l.mu.Lock()
	state, path := l.state, l.path
	l.mu.Unlock()
	if state.Up() && state.Addr != addr {
		state.Name, state.Since = status.LinkConnecting, time.Now()
	}
	switch state.Addr = addr; {
	case state.Up():
		state.Live, state.Deliberate = path.live(time.Since(l.traffic.Last()), l.Dialer.Timeout), path.reach == replstream.PathHeld && state.Via == ""
	case state.Name == status.LinkDown && l.paused():
		state.Name, state.Deliberate = status.LinkPaused, true
	case state.Name != status.LinkSyncing && l.held() != "":
		state.Name, state.Deliberate = status.LinkHeld, true
	}
	return state
}

func (l *Link) update(change func(*State)) {
	l.mu.Lock()
	wasUp := l.state.Up()
	change(&l.state)
	if wasUp != l.state.Up() {
		l.state.Since = time.Now()
	}
	l.mu.Unlock()
	l.Changed.Fire()
}

// Term returns a context that ends when the master's address changes.
func (l *Link) Term() context.Context {
	_, term, _ := l.Target.Master()
	return term
}

// Traffic counts what the link has received.
func (l *Link) Traffic() *wire.Traffic { return &l.traffic }

var errResync = errors.New("a fresh snapshot is needed, and the upstream has only SYNC to give one")

// Resync ends the present connection, so that the next begins with a snapshot.
// It is for an upstream that knows only SYNC.
func (l *Link) Resync() { l.restart(errResync) }

func (l *Link) restart(why error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.drop != nil {
		l.drop(why)
	}
}

// Chain is our id and those of every psyncd above us.
func (l *Link) Chain() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.chain
}

// setChain also has every psyncd below us reconnect, so that none holds a stale chain.
func (l *Link) setChain(above []string) {
	chain := append([]string{l.cfg.NodeID}, above...)
	l.mu.Lock()
	same := slices.Equal(chain, l.chain)
	l.chain = chain
	l.mu.Unlock()
	if !same {
		l.Replicas.ChainChanged()
	}
}

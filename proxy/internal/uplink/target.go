package uplink

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/proxy/internal/wait"
)

const (
	overrideNote  = "replicaof"
	locateEvery   = 500 * time.Millisecond
	locateTimeout = 5 * time.Second
)

var errMasterChanged = errors.New("the master has changed")

// Locator finds the current master, as Sentinel or Cluster names it.
type Locator interface {
	Master(ctx context.Context) (string, error)
}

// Notes keeps small values over a restart.
type Notes interface {
	Note(key string) string
	SetNote(key, value string) error
}

// Target knows which address is the master's. changeMu is taken before mu.
type Target struct {
	configured string
	locator    Locator
	store      Notes
	log        zerolog.Logger

	changeMu sync.Mutex // orders changes with the notes that record them
	located  string
	override override

	mu      sync.Mutex
	addr    string
	failure error
	// term ends when addr changes; tunnelTerm also when it resolves to another host.
	term, tunnelTerm term
	peer             string
}

// override is a REPLICAOF. It holds while what it overrode stays the same.
type override struct {
	Addr       string `json:"addr"`
	Configured string `json:"configured"`
	Located    string `json:"located,omitempty"`
}

type term struct {
	context.Context
	end context.CancelFunc
}

func (t *term) renew() {
	if t.end != nil {
		t.end()
	}
	t.Context, t.end = context.WithCancel(context.Background())
}

// NewTarget follows the configured address or, if there is a Locator, what that finds.
func NewTarget(configured string, locator Locator, store Notes, log zerolog.Logger) *Target {
	t := &Target{configured: configured, locator: locator, store: store, log: log}
	t.term.renew()
	t.tunnelTerm.renew()
	t.recallShard()
	if t.locator == nil {
		t.addr = configured
	}
	switch note := store.Note(overrideNote); {
	case note == "":
	case json.Unmarshal([]byte(note), &t.override) == nil && t.override.Configured == t.configured:
		t.addr = t.override.Addr
		t.log.Info().Str("master", t.addr).Str("configured", t.configured).Msg("following the master that REPLICAOF set")
	default:
		t.log.Info().Str("configured", t.configured).Msg("the configured upstream has changed; forgetting REPLICAOF")
		_ = t.setOverride(override{}) // the store logs its failures and writes the note later
	}
	return t
}

func (t *Target) setOverride(o override) error {
	t.override = o
	if o.Addr == "" {
		return t.store.SetNote(overrideNote, "")
	}
	note, err := json.Marshal(o)
	if err != nil {
		return err
	}
	return t.store.SetNote(overrideNote, string(note))
}

// Master returns the address, or why there is none, and a context that ends when that changes.
func (t *Target) Master() (string, context.Context, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.addr != "":
		return t.addr, t.term.Context, nil
	case t.failure != nil:
		return "", t.term.Context, t.failure
	}
	return "", t.term.Context, errLocating
}

var errLocating = errors.New("the master has not been located yet")

// ForTunnel is Master for an application's connection.
func (t *Target) ForTunnel() (string, context.Context) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.addr, t.tunnelTerm.Context
}

// linked notes what addr resolved to. A name that has moved is a new master too.
func (t *Target) linked(addr, peer string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if addr != t.addr {
		return
	}
	if t.peer != "" && t.peer != peer {
		t.tunnelTerm.renew()
	}
	t.peer = peer
}

func (t *Target) moveTo(addr, by string) (moved bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if addr == t.addr {
		return false
	}
	t.log.Info().Str("from", t.addr).Str("to", addr).Str("by", by).Msg("following a new master")
	t.addr, t.peer = addr, ""
	t.term.renew()
	t.tunnelTerm.renew()
	return true
}

// ReplicaOf repoints at addr. An error says only that this is not durable yet.
func (t *Target) ReplicaOf(addr string) (moved bool, err error) {
	t.changeMu.Lock()
	defer t.changeMu.Unlock()
	if !t.moveTo(addr, "REPLICAOF") {
		return false, nil
	}
	return true, t.setOverride(override{Addr: addr, Configured: t.configured, Located: t.located})
}

// Run keeps asking the Locator, since an old master may hang without closing the link.
func (t *Target) Run(ctx context.Context) {
	for more := t.locator != nil; more; more = wait.Pause(ctx, locateEvery, nil) {
		askCtx, cancel := context.WithTimeout(ctx, locateTimeout)
		addr, err := t.locator.Master(askCtx)
		cancel()
		if ctx.Err() != nil {
			return
		}
		t.mu.Lock()
		if err != nil && t.failure == nil {
			t.log.Warn().Err(err).Str("upstream", t.configured).Msg("cannot locate the master")
		}
		t.failure = err
		t.mu.Unlock()
		if err == nil {
			t.locatedAt(addr)
		}
	}
}

func (t *Target) locatedAt(addr string) {
	t.changeMu.Lock()
	defer t.changeMu.Unlock()
	t.located = addr
	// The Sentinel that sent REPLICAOF may know more than those that answer us.
	if t.override.Addr != "" && t.override.Located == addr {
		return
	}
	t.moveTo(addr, t.configured)
	_ = t.setOverride(override{}) // as in NewTarget
}

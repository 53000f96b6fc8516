package proxy

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
)

const (
	overrideNote  = "replicaof"
	locateEvery   = 500 * time.Millisecond
	locateTimeout = 5 * time.Second
)

var errMasterChanged = errors.New("the master has changed")

// follower knows which address is the master's.
type follower struct {
	configured string
	locator    Locator
	store      *backlog.Store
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

func newFollower(cfg Config, store *backlog.Store) *follower {
	f := &follower{configured: cfg.Upstream, locator: cfg.Locator, store: store, log: cfg.Log}
	f.term.renew()
	f.tunnelTerm.renew()
	if f.locator == nil {
		f.addr = cfg.Upstream
	}
	switch note := store.Note(overrideNote); {
	case note == "":
	case json.Unmarshal([]byte(note), &f.override) == nil && f.override.Configured == f.configured:
		f.addr = f.override.Addr
		f.log.Info().Str("master", f.addr).Str("configured", f.configured).Msg("following the master that REPLICAOF set")
	default:
		f.log.Info().Str("configured", f.configured).Msg("the configured upstream has changed; forgetting REPLICAOF")
		_ = f.setOverride(override{}) // the store logs its failures and writes the note later
	}
	return f
}

func (f *follower) setOverride(o override) error {
	f.override = o
	if o.Addr == "" {
		return f.store.SetNote(overrideNote, "")
	}
	note, err := json.Marshal(o)
	if err != nil {
		return err
	}
	return f.store.SetNote(overrideNote, string(note))
}

// master returns the address, or why there is none, and a context that ends when that changes.
func (f *follower) master() (string, context.Context, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.addr != "":
		return f.addr, f.term.Context, nil
	case f.failure != nil:
		return "", f.term.Context, f.failure
	}
	return "", f.term.Context, errLocating
}

var errLocating = errors.New("the master has not been located yet")

// tunnelTarget is master for an application's connection.
func (f *follower) tunnelTarget() (string, context.Context) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.addr, f.tunnelTerm.Context
}

// linked notes what addr resolved to. A name that has moved is a new master too.
func (f *follower) linked(addr, peer string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if addr != f.addr {
		return
	}
	if f.peer != "" && f.peer != peer {
		f.tunnelTerm.renew()
	}
	f.peer = peer
}

func (f *follower) moveTo(addr, by string) (moved bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if addr == f.addr {
		return false
	}
	f.log.Info().Str("from", f.addr).Str("to", addr).Str("by", by).Msg("following a new master")
	f.addr, f.peer = addr, ""
	f.term.renew()
	f.tunnelTerm.renew()
	return true
}

// replicaOf repoints at addr. An error says only that this is not durable yet.
func (f *follower) replicaOf(addr string) (moved bool, err error) {
	f.changeMu.Lock()
	defer f.changeMu.Unlock()
	if !f.moveTo(addr, "REPLICAOF") {
		return false, nil
	}
	return true, f.setOverride(override{Addr: addr, Configured: f.configured, Located: f.located})
}

// run keeps asking the Locator, since an old master may hang without closing the link.
func (f *follower) run(ctx context.Context) {
	for more := f.locator != nil; more; more = pause(ctx, locateEvery, nil) {
		askCtx, cancel := context.WithTimeout(ctx, locateTimeout)
		addr, err := f.locator.Master(askCtx)
		cancel()
		if ctx.Err() != nil {
			return
		}
		f.mu.Lock()
		if err != nil && f.failure == nil {
			f.log.Warn().Err(err).Str("upstream", f.configured).Msg("cannot locate the master")
		}
		f.failure = err
		f.mu.Unlock()
		if err == nil {
			f.locatedAt(addr)
		}
	}
}

func (f *follower) locatedAt(addr string) {
	f.changeMu.Lock()
	defer f.changeMu.Unlock()
	f.located = addr
	// The Sentinel that sent REPLICAOF may know more than those that answer us.
	if f.override.Addr != "" && f.override.Located == addr {
		return
	}
	f.moveTo(addr, f.configured)
	_ = f.setOverride(override{}) // as in newFollower
}

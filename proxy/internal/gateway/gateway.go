// Package gateway serves applications: it tunnels them to the origin or to a current
// replica, and hands a replica that comes the same way over to its session.
package gateway

import (
	"context"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/proxy/internal/fleet"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/session"
)

// Config is the operator's part in a Gateway.
type Config struct {
	// TunnelTLS returns what is in force for connections to the origin, or nil for plain TCP.
	TunnelTLS func() *tls.Config
	// GuardTunnels passes applications only to an origin that asks them for a password.
	GuardTunnels bool
	// GuardReads is the same for the read listener. ReadFallback sends its clients to the origin when no replica takes them.
	GuardReads, ReadFallback bool
}

// Needs is what a Gateway works with.
type Needs struct {
	Sessions interface {
		Open(ctx context.Context, conn net.Conn, throttle *auth.Throttle) *session.Session
	}
	Target interface {
		// ForTunnel returns the master's address, and a context that ends when that changes.
		ForTunnel() (string, context.Context)
	}
	Fleet   interface{ View() *fleet.View }
	Journal *journal.Journal
}

// Gateway holds what applications' connections share.
type Gateway struct {
	Needs
	cfg     Config
	tunnels atomic.Int64
	// throttle is its own, since applications' logins fail here while the origin is down.
	throttle auth.Throttle
	// dialed holds the local addresses of our connections to the master.
	dialed sync.Map
	// lockedAt is when the origin last turned a stranger away. It keeps its monotonic
	// reading, so that a clock that steps back cannot hold the guard open.
	lockedAt atomic.Pointer[time.Time]

	balancer balancer
	// ownAddrs holds when a replica's address last led to the read listener itself.
	ownAddrs sync.Map
	// fallbacks are the readers at the origin now, and refusals the times that a replica was skipped.
	fallbacks, refusals atomic.Int64
}

// New returns a Gateway.
func New(cfg Config, needs Needs) *Gateway { return &Gateway{Needs: needs, cfg: cfg} }

// Tunnels counts the applications that are being passed through.
func (g *Gateway) Tunnels() int { return int(g.tunnels.Load()) }

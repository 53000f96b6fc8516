// Package session is the Redis listeners' common ground: accepting connections,
// logins, and the commands that replicas, operators and Sentinel send.
package session

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/downlink"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/replstream"
)

// Config is the operator's part in a Server.
type Config struct {
	// Users and TLS return what is in force, which a reload may change. TLS returns nil for plain TCP.
	Users func() *auth.Users
	TLS   func() *tls.Config
	// IsUpstreams reports whether a login, which has been accepted, is the one that opens the upstream.
	IsUpstreams func(user, password string) bool
	// Timeout is --repl-timeout.
	Timeout time.Duration
	// Port and MaxClients are shown in INFO.
	Port, MaxClients int
}

// Needs is what the commands act on.
type Needs struct {
	Reporter Reporter
	Link     Link
	Target   interface {
		ReplicaOf(addr string) (moved bool, err error)
	}
	Snapshots interface{ Request() error }
	Downlink  interface {
		Admit(context.Context, downlink.Request) (serve func())
		Trusts(user string, privileged bool) bool
	}
	Dialer  *remote.Dialer
	Fleet   Fleet
	Journal *journal.Journal
}

// Reporter describes psyncd without touching the disk.
type Reporter interface {
	// QuickStatus is all of it, and Position only the link and the store.
	QuickStatus() status.Status
	Position() status.Status
	// SnapshotSize is that of the newest snapshot, even if it is gone.
	SnapshotSize() int64
}

// Link is the connection to the upstream.
type Link interface {
	Chain() []string
	Accept() error
	Pause(ctx context.Context) error
	Resume() error
	StalenessAt(ctx context.Context, p replstream.Position) (time.Duration, error)
}

// Server holds what all sessions share.
type Server struct {
	Needs
	cfg         Config
	hellos      hellos
	throttle    auth.Throttle
	connections atomic.Int64
	lastConnID  atomic.Uint64

	sentinelThrottle auth.Throttle
}

// New returns a Server, which serves nobody until Accept.
func New(cfg Config, needs Needs) *Server { return &Server{Needs: needs, cfg: cfg} }

// Connections counts those that are open on all listeners.
func (s *Server) Connections() int { return int(s.connections.Load()) }

// AcceptReplicas is Accept for the listener that replicas come to.
func (s *Server) AcceptReplicas(ctx context.Context, ln net.Listener, most, refusals int) {
	s.accept(ctx, ln, most, refusals, func(ctx context.Context, conn net.Conn) (rest func()) {
		c := s.newSession(ctx, conn, &s.throttle, replicaBuffer)
		if !c.BeginsWithProxyHeader() {
			c.converse()
		}
		return c.feed
	})
}

// Open begins a Session whose wrong passwords count in throttle. It reads nothing yet.
func (s *Server) Open(ctx context.Context, conn net.Conn, throttle *auth.Throttle) *Session {
	return s.newSession(ctx, conn, throttle, sessionBuffer)
}

func (s *Server) newSession(ctx context.Context, conn net.Conn, throttle *auth.Throttle, buffer int) *Session {
	return &Session{
		s: s, ctx: ctx, id: s.lastConnID.Add(1), conn: conn, r: bufio.NewReaderSize(conn, buffer),
		throttle: throttle, handshakeBy: time.Now().Add(s.handshakeTime()),
	}
}

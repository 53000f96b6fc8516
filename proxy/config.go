package proxy

import (
	"cmp"
	"context"
	"crypto/subtle"
	"crypto/tls"
	"net"
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
)

// Config is what a Server needs to run. Zero values pick the defaults.
type Config struct {
	// Upstream is HOST:PORT or, with a Locator, a stable description of what is
	// being located. It holds no secret.
	Upstream string
	Locator  Locator
	// Peers are the other psyncd of the same origin, as HOST:PORT.
	Peers []string
	// Compress asks an upstream psyncd for zstd.
	Compress bool
	// AnnounceIP and AnnouncePort replace the address that the upstream shows for us.
	AnnounceIP   string
	AnnouncePort int

	// Listener serves replicas and Sentinel. ClientListener, if set, serves
	// applications. Both are plain TCP; the Server adds TLS and closes them.
	Listener       net.Listener
	ClientListener net.Listener
	// GuardTunnels passes applications only to an origin that asks them for a password.
	GuardTunnels bool
	// SentinelListener and ReadListener, if set, give applications the replicas that are current.
	SentinelListener, ReadListener net.Listener
	// SentinelName is the master's name there. By default it is a parent psyncd's, or mymaster.
	SentinelName string
	// ReadFallback passes the ReadListener's clients to the origin while no replica takes them.
	// GuardReads passes them only to a server that asks them for a password.
	ReadFallback, GuardReads bool
	// MaxClients bounds the connections on each listener.
	MaxClients int

	Dir           string
	MaxDisk       int64
	Fsync         backlog.Fsync
	RestoreWindow time.Duration

	MaxReplay int64
	// NoReplay gives every full sync a snapshot that is no older than its request.
	NoReplay bool
	// MaxStale closes the links of caught-up replicas while psyncd is further behind the origin.
	MaxStale    time.Duration
	ReplTimeout time.Duration
	// SnapshotFrom lists SourceOrigin, SourceLocal, SourceReplicas and replicas' addresses, in order.
	SnapshotFrom []string
	LocalServer  string
	LocalArgs    []string

	Ack             Ack
	HoldEmptyOrigin bool

	// BatchWindow is how long writes may gather before they go to caught-up replicas.
	BatchWindow time.Duration
	// SyncBandwidth caps snapshots and catch-up together, in bytes a second.
	SyncBandwidth int64
	// MaxTransfers caps concurrent snapshot transfers.
	MaxTransfers int

	// TrustUsers are further users whose replicas are trusted. Within TrustNetworks
	// a trusted replica is dialled at the address that it announces.
	TrustUsers    []string
	TrustNetworks []netip.Prefix

	Access  Access
	Version string
	Log     zerolog.Logger
}

// Snapshot sources that are not addresses.
const (
	SourceOrigin   = "origin"
	SourceLocal    = "local"
	SourceReplicas = "replicas"
)

// Locator finds the current master, as Sentinel or Cluster names it.
type Locator interface {
	// Master returns its HOST:PORT.
	Master(ctx context.Context) (string, error)
}

// ShardLocator is what a Locator may also be, to keep its Cluster shard over restarts.
type ShardLocator = uplink.ShardLocator

// Ack says what an ACK to the upstream promises. The zero Ack is "written".
type Ack struct {
	Fsynced  bool
	Replicas int
}

// Access holds the secrets and certificates, which Server.Reload replaces.
type Access struct {
	// Username and Password open the upstream and replicas used as snapshot sources.
	Username, Password string
	// PSYNCCommand is the upstream's name for PSYNC, if it was renamed.
	PSYNCCommand string

	// UpstreamTLS is nil for plain TCP. An empty ServerName is filled in per dial.
	UpstreamTLS *tls.Config
	// TunnelTLS is UpstreamTLS without psyncd's own client certificate, for applications.
	TunnelTLS *tls.Config
	// ListenerTLS, if set, covers every listener.
	ListenerTLS *tls.Config

	Users *auth.Users
}

func (a *Access) opensUpstream(user, password string) bool {
	return cmp.Or(user, auth.DefaultUser) == cmp.Or(a.Username, auth.DefaultUser) && subtle.ConstantTimeCompare([]byte(password), []byte(a.Password)) == 1
}

const (
	defaultMaxClients  = 10000
	defaultReplTimeout = 60 * time.Second
	minDefaultReplay   = 64 << 20
)

func (c Config) withDefaults() Config {
	if c.MaxClients == 0 {
		c.MaxClients = defaultMaxClients
	}
	if c.ReplTimeout == 0 {
		c.ReplTimeout = defaultReplTimeout
	}
	if len(c.SnapshotFrom) == 0 {
		c.SnapshotFrom = []string{SourceOrigin}
	}
	if addr, ok := c.Listener.Addr().(*net.TCPAddr); ok && c.AnnouncePort == 0 {
		c.AnnouncePort = addr.Port
	}
	return c
}

// joins reports whether a source that needs no stored snapshot comes before the origin.
func (c Config) joins() bool {
	for _, source := range c.SnapshotFrom {
		if source == SourceOrigin {
			break
		}
		if source != SourceLocal {
			return true
		}
	}
	return len(c.Peers) > 0
}

func (c Config) maxReplay(state backlog.State) int64 {
	if c.MaxReplay > 0 {
		return c.MaxReplay
	}
	return max(state.SnapshotSize, minDefaultReplay)
}

// Package remote is psyncd's end of a connection to a server that it takes data
// from: the handshake, PSYNC, and a snapshot's way into the store. The link and
// the snapshot sources share it.
package remote

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// DialTimeout bounds the making of a connection, and as a rule each answer of the handshake.
	DialTimeout = 5 * time.Second
	// BusyTimeout is for answers where a server that is busy with a slow command is worth waiting for.
	BusyTimeout = 15 * time.Second
)

// What an upstream's limits mean for the operator.
const (
	NoInfoWarning = "the upstream refuses INFO, so psyncd cannot rewind: a failover to a node that is behind it " +
		"will cost a full sync; grant +info to avoid that"
	LegacyWarning = "the upstream answers only SYNC, so every reconnection and refresh is a full sync for all replicas; " +
		"if PSYNC was renamed, set --upstream-psync-command"
)

// Login opens the upstream.
type Login struct {
	Username, Password, PSYNCCommand string
	// TLS is nil for plain TCP.
	TLS *tls.Config
}

// Dialer makes greeted connections.
type Dialer struct {
	// Login returns the secrets in force, which a reload may change.
	Login func() Login
	// IP and Port are announced; Zstd is offered.
	IP   string
	Port int
	Zstd bool
	// Timeout is the silence that ends a connection.
	Timeout time.Duration
	// Dial is wire.Dial, except in tests.
	Dial func(ctx context.Context, addr string, config *tls.Config, timeout time.Duration) (net.Conn, error)
}

// Conn is a greeted connection. It closes when the context that it was made with ends.
type Conn struct {
	*wire.Uplink
	*replstream.Master
	Addr string
	// Info is zero if the server refused to give it, and NoInfo then says how.
	Info   replstream.Info
	NoInfo error
	// Version, if set, is the Valkey version that Sync announces in place of the server's own.
	Version string
	// InfoAsked is when Info was asked for.
	InfoAsked time.Time

	dialer   *Dialer
	patience time.Duration
	// asked says that PSYNC was sent, and answered is when a snapshot was announced.
	asked    bool
	answered time.Time
}

// Upstream dials the upstream and runs the handshake up to PSYNC. Patience is
// how long each answer may take.
func (d *Dialer) Upstream(ctx context.Context, addr string, patience time.Duration, traffic *wire.Traffic) (*Conn, error) {
	return d.connect(ctx, d.Login(), addr, patience, traffic)
}

// Other is Upstream for another server, which must not learn the upstream's secret name for PSYNC.
func (d *Dialer) Other(ctx context.Context, addr string, traffic *wire.Traffic) (*Conn, error) {
	login := d.Login()
	login.PSYNCCommand = ""
	return d.connect(ctx, login, addr, DialTimeout, traffic)
}

func (d *Dialer) connect(ctx context.Context, login Login, addr string, patience time.Duration, traffic *wire.Traffic) (*Conn, error) {
	conn, err := d.Dial(ctx, addr, login.TLS, min(DialTimeout, d.Timeout))
	if err != nil {
		return nil, err
	}
	c := &Conn{Uplink: wire.NewUplink(ctx, conn, d.Timeout, traffic), Addr: addr, dialer: d, patience: min(patience, d.Timeout)}
	c.AwaitAnswers(c.patience)
	c.Master, err = replstream.Greet(c.R, c.Uplink, replstream.Greeting{
		Username: login.Username, Password: login.Password, PSYNCCommand: login.PSYNCCommand,
		Port: d.Port, IP: d.IP, Zstd: d.Zstd, Barriers: true,
	})
	if err == nil {
		err = c.ReadInfo()
	} else if !errors.Is(err, replstream.ErrRefused) && !errors.Is(err, replstream.ErrNotReady) && wire.HungUp(err) {
		err = fmt.Errorf("%w; %s", err, hangUpHint(login))
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func hangUpHint(login Login) string {
	if login.TLS == nil {
		return "if it expects TLS, use a rediss:// URL"
	}
	return "if it requires a client certificate, set --upstream-tls-cert and --upstream-tls-key"
}

// IsPsyncd reports whether the server is a psyncd, for which a full sync is no fork.
func (c *Conn) IsPsyncd() bool { return c.Chain != nil }

// ReadInfo renews Info and NoInfo.
func (c *Conn) ReadInfo() (err error) {
	c.AwaitAnswers(c.patience)
	c.InfoAsked = time.Now()
	if c.Info, err = c.Master.Info(); errors.Is(err, replstream.ErrRefused) {
		c.NoInfo, err = err, nil
	}
	return err
}

// anyVersion is for a server that does not tell its own: psyncd stores every format.
const anyVersion = "255.255.255"

// Sync sends PSYNC and sets up for what follows the reply.
func (c *Conn) Sync(from replstream.Position) (replstream.Answer, error) {
	// Newer Valkey writes the RDB version of the replica that asks.
	version := cmp.Or(c.Version, c.Info.Valkey)
	if version == "" && c.NoInfo != nil {
		version = anyVersion
	}
	if version != "" {
		if err := c.AnnounceVersion(version); err != nil {
			return replstream.Answer{}, err
		}
	}
	c.AwaitAnswers(0)
	c.asked = true
	answer, err := c.Master.Sync(from)
	if answer.Full {
		c.answered = time.Now()
	}
	if err == nil && c.Zstd {
		err = c.Decompress()
	}
	return answer, err
}

// Fork reports whether asking for a snapshot may have made the server fork, and
// for how long it then worked on it. Err is how the transfer ended.
func (c *Conn) Fork(err error) (took time.Duration, forked bool) {
	if !c.answered.IsZero() && !errors.Is(err, ErrStalled) {
		took = max(c.LastRead().Sub(c.answered), 0)
	}
	return took, c.asked && !c.IsPsyncd() && !errors.Is(err, replstream.ErrNotReady) && !errors.Is(err, replstream.ErrRefused)
}

package proxy

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const dialTimeout = 5 * time.Second

// upstream is a greeted connection to a master or to a snapshot source.
type upstream struct {
	*wire.Uplink
	*replstream.Master
	addr string
	// info is zero if the server refused to give it, and noInfo then says how.
	info   replstream.Info
	noInfo error
}

// connect dials addr and runs the handshake up to PSYNC. The connection closes when ctx ends.
func connect(ctx context.Context, cfg Config, access *Access, addr string, traffic *wire.Traffic) (*upstream, error) {
	conn, err := wire.Dial(ctx, addr, access.UpstreamTLS, min(dialTimeout, cfg.ReplTimeout))
	if err != nil {
		return nil, err
	}
	u := &upstream{Uplink: wire.NewUplink(ctx, conn, cfg.ReplTimeout, traffic), addr: addr}
	u.Master, err = replstream.Greet(u.R, u.Uplink, replstream.Greeting{
		Username: access.Username, Password: access.Password, PSYNCCommand: access.PSYNCCommand,
		Port: cfg.AnnouncePort, IP: cfg.AnnounceIP, Zstd: cfg.Compress,
	})
	if err == nil {
		err = u.readInfo()
	} else if !errors.Is(err, replstream.ErrRefused) && !errors.Is(err, replstream.ErrNotReady) && hungUp(err) {
		err = fmt.Errorf("%w; %s", err, hangUpHint(access))
	}
	if err != nil {
		u.Close()
		return nil, err
	}
	return u, nil
}

func hangUpHint(access *Access) string {
	if access.UpstreamTLS == nil {
		return "if it expects TLS, use a rediss:// URL"
	}
	return "if it requires a client certificate, set --upstream-tls-cert and --upstream-tls-key"
}

func (u *upstream) readInfo() (err error) {
	if u.info, err = u.Info(); errors.Is(err, replstream.ErrRefused) {
		u.noInfo, err = err, nil
	}
	return err
}

// sync sends PSYNC and sets up for what follows the reply.
func (s *Server) sync(u *upstream, from replstream.Position) (replstream.Answer, error) {
	// Newer Valkey writes the RDB version of the replica that asks.
	if u.info.Valkey != "" {
		if err := u.AnnounceVersion(s.replicas.oldestVersion(u.info.Valkey)); err != nil {
			return replstream.Answer{}, err
		}
	}
	answer, err := u.Sync(from)
	if err == nil && u.Zstd {
		err = u.Decompress()
	}
	return answer, err
}

// Checked is what Check has learned about the upstream.
type Checked struct {
	Addr, Server, Role string
	Warnings           []string
}

// Check tries the upstream's address, TLS, credentials and permissions without
// causing a sync. It needs neither listeners nor the store.
func Check(ctx context.Context, cfg Config) (Checked, error) {
	checked := Checked{Addr: cfg.Upstream}
	if cfg.Locator != nil {
		addr, err := cfg.Locator.Master(ctx)
		if err != nil {
			return checked, fmt.Errorf("locating the master: %w", err)
		}
		checked.Addr = addr
	}
	if cfg.ReplTimeout == 0 || cfg.ReplTimeout > dialTimeout {
		cfg.ReplTimeout = dialTimeout
	}
	u, err := connect(ctx, cfg, &cfg.Access, checked.Addr, new(wire.Traffic))
	if err != nil {
		return checked, fmt.Errorf("upstream %s: %w", checked.Addr, err)
	}
	defer u.Close()
	legacy, err := u.ProbeSync()
	if err != nil {
		return checked, fmt.Errorf("upstream %s: %w", checked.Addr, err)
	}
	switch checked.Server = u.info.Server; {
	case u.noInfo != nil:
		checked.Warnings = append(checked.Warnings, noInfoWarning)
	case u.info.Replica:
		checked.Role = "replica"
	default:
		checked.Role = "master"
	}
	if legacy {
		checked.Warnings = append(checked.Warnings, legacyWarning)
	}
	return checked, nil
}

const (
	noInfoWarning = "the upstream refuses INFO, so psyncd cannot rewind: a failover to a node that is behind it " +
		"will cost a full sync; grant +info to avoid that"
	legacyWarning = "the upstream answers only SYNC, so every reconnection and refresh is a full sync for all replicas; " +
		"if PSYNC was renamed, set --upstream-psync-command"
)

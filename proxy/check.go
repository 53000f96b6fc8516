package proxy

import (
	"context"
	"fmt"

	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wire"
)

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
	if cfg.ReplTimeout == 0 || cfg.ReplTimeout > remote.DialTimeout {
		cfg.ReplTimeout = remote.DialTimeout
	}
	u, err := newDialer(cfg, func() *Access { return &cfg.Access }).Upstream(ctx, checked.Addr, remote.DialTimeout, new(wire.Traffic))
	if err != nil {
		return checked, fmt.Errorf("upstream %s: %w", checked.Addr, err)
	}
	defer u.Close()
	legacy, err := u.ProbeSync()
	if err != nil {
		return checked, fmt.Errorf("upstream %s: %w", checked.Addr, err)
	}
	switch checked.Server = u.Info.Server; {
	case u.NoInfo != nil:
		checked.Warnings = append(checked.Warnings, remote.NoInfoWarning)
	case u.Info.Replica:
		checked.Role = "replica"
	default:
		checked.Role = "master"
	}
	if cfg.Ack.Replicas > 0 && u.Info.Cluster && u.Info.Valkey != "" {
		checked.Warnings = append(checked.Warnings, uplink.AckBlocksResharding)
	}
	if legacy {
		checked.Warnings = append(checked.Warnings, remote.LegacyWarning)
	}
	return checked, nil
}

package main

import (
	"crypto/tls"
	"os"
	"slices"
	"sync/atomic"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/localsnap"
	"github.com/psyncd/psyncd/internal/locate"
	"github.com/psyncd/psyncd/internal/preflight"
	"github.com/psyncd/psyncd/internal/web"
	"github.com/psyncd/psyncd/proxy"
)

// wiring connects a configuration to the packages that act on it.
type wiring struct {
	*config.Config
	current atomic.Pointer[config.Access] // replaced by a reload
	locator interface {
		proxy.Locator
		Close() error
	}
}

// newWiring takes moreEnv as if it came last in the environment.
func newWiring(flags config.Flags, moreEnv ...string) (*wiring, error) {
	cfg, err := config.Load(flags, append(os.Environ(), moreEnv...))
	if err != nil {
		return nil, withExitCode(exitUsage, err)
	}
	if err := web.CheckConfig(cfg.HTTPConfig); err != nil {
		return nil, withExitCode(exitUsage, err)
	}
	warnings, err := preflight.Settings(cfg)
	if err != nil {
		return nil, withExitCode(exitUsage, err)
	}
	cfg.Warnings = append(cfg.Warnings, warnings...)
	if slices.Contains(cfg.SnapshotFrom, proxy.SourceLocal) {
		// A warning, since the stream and the other sources work without it.
		if err := (localsnap.Options{Server: cfg.LocalServer, Args: cfg.LocalArgs}).Check(); err != nil {
			cfg.Warnings = append(cfg.Warnings, "local snapshots will fail: "+err.Error())
		}
	}
	w := &wiring{Config: cfg}
	w.current.Store(&cfg.Access)
	options := locate.Options{
		Addrs:      cfg.Upstream.Addrs,
		MasterName: cfg.Upstream.MasterName,
		Slot:       cfg.Upstream.Slot,
		Shard:      cfg.Upstream.Shard,
		TLS:        func() *tls.Config { return w.current.Load().UpstreamTLS },
		Credentials: func() (user, password string) {
			access := w.current.Load()
			if cfg.Upstream.Discovery == config.Sentinel {
				return access.SentinelUser, access.SentinelPassword
			}
			return access.Username, access.Password
		},
	}
	switch cfg.Upstream.Discovery {
	case config.Sentinel:
		w.locator = locate.NewSentinel(options)
	case config.Cluster:
		w.locator = locate.NewCluster(options)
	}
	return w, nil
}

func (w *wiring) close() {
	if w.locator != nil {
		_ = w.locator.Close() // only idle look-up connections are left
	}
}

var fsyncPolicies = map[string]backlog.Fsync{
	"everysec": backlog.FsyncEverySec,
	"always":   backlog.FsyncAlways,
	"no":       backlog.FsyncNo,
}

// proxyConfig leaves the listeners and the logger to the caller.
func (w *wiring) proxyConfig() proxy.Config {
	return proxy.Config{
		Upstream:        w.Upstream.String(),
		Locator:         w.locator,
		Peers:           w.Peers,
		Compress:        w.Compress,
		AnnounceIP:      w.AnnounceIP,
		AnnouncePort:    w.AnnouncePort,
		GuardTunnels:    w.OriginGuardsClients(),
		SentinelName:    w.SentinelName,
		ReadFallback:    w.ReadFallback,
		GuardReads:      w.ReplicasGuardReads(),
		MaxClients:      w.MaxClients,
		Dir:             w.Dir,
		MaxDisk:         w.MaxDisk,
		Fsync:           fsyncPolicies[w.Fsync],
		RestoreWindow:   w.RestoreWindow,
		MaxReplay:       w.MaxReplay,
		NoReplay:        w.NoReplay,
		MaxStale:        w.MaxStale,
		TrustUsers:      w.TrustUsers,
		TrustNetworks:   w.TrustNetworks,
		ReplTimeout:     w.ReplTimeout,
		SnapshotFrom:    w.SnapshotFrom,
		LocalServer:     w.LocalServer,
		LocalArgs:       w.LocalArgs,
		Ack:             proxy.Ack{Fsynced: w.AckFsynced, Replicas: w.AckReplicas},
		HoldEmptyOrigin: w.HoldEmptyOrigin,
		BatchWindow:     w.BatchWindow,
		SyncBandwidth:   w.SyncBandwidth,
		MaxTransfers:    w.MaxTransfers,
		Access:          proxyAccess(w.Access),
		Version:         buildVersion(),
	}
}

func proxyAccess(a config.Access) proxy.Access {
	return proxy.Access{
		Username:     a.Username,
		Password:     a.Password,
		PSYNCCommand: a.PSYNCCommand,
		UpstreamTLS:  a.UpstreamTLS,
		TunnelTLS:    a.TunnelTLS,
		ListenerTLS:  a.ListenerTLS,
		Users:        a.Users,
	}
}

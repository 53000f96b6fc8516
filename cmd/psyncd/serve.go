package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/preflight"
	"github.com/psyncd/psyncd/internal/web"
	"github.com/psyncd/psyncd/proxy"
)

func init() { register("serve", "Relay an upstream to replicas.", &serveCmd{}) }

type serveCmd struct{ config.Flags }

func (*serveCmd) Help() string {
	return `Every flag is also a variable (--max-disk is PSYNCD_MAX_DISK) and a key of the --config file. A flag beats the environment, which beats the file. Given none, it takes /etc/psyncd/psyncd.yaml, unless there is a ./psyncd-data. SIGHUP reloads users, passwords and certificates.

Examples:

	psyncd serve --upstream 127.0.0.1:6379 --dir ./psyncd-data
	psyncd serve --upstream rediss://redis.example.com:6379 --upstream-password-file password --listen :6380
	psyncd serve --upstream redis+sentinel://s1:26379,s2:26379/mymaster --max-disk 50gb
	psyncd serve --config /etc/psyncd/psyncd.yaml`
}

func (c *serveCmd) Run(ctx context.Context) error {
	// First of all, since an unhandled SIGHUP ends the process.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)

	// The stream allocates nothing, so collecting early is cheap, and a large fleet's peak is far lower.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(30)
	}
	w, err := packaged.load(c.Flags)
	if err != nil {
		return err
	}
	defer w.close()
	log := newLogger(w.LogFormat, w.LogLevel)
	logWarnings(log, w.Warnings)
	if err := serve(ctx, w, hangups, log); err != nil {
		log.Error().Err(err).Msg("cannot serve")
		return withExitCode(exitFailure, nil)
	}
	log.Info().Msg("stopped")
	return nil
}

func serve(ctx context.Context, w *wiring, hangups <-chan os.Signal, log zerolog.Logger) error {
	var ports listeners
	defer ports.close()
	cfg := w.proxyConfig()
	cfg.Log = log
	cfg.Listener = ports.open("listen", w.Listen)
	cfg.ClientListener = ports.open("client-listen", w.ClientListen)
	cfg.SentinelListener = ports.open("sentinel-listen", w.SentinelListen)
	cfg.ReadListener = ports.open("read-listen", w.ReadListen)
	http := ports.open("http", w.HTTP)
	if ports.err != nil {
		return ports.err
	}
	server, err := proxy.New(cfg)
	if err != nil {
		// The check of the folder knows the cure.
		return errors.Join(err, preflight.Dir(cfg.Dir))
	}

	// Whatever the level: with port 0, this line is the only way to learn the ports.
	announce := log.Level(zerolog.InfoLevel)
	line := announce.Info().Stringer("listen", cfg.Listener.Addr())
	if cfg.ClientListener != nil {
		line.Stringer("client_listen", cfg.ClientListener.Addr())
	}
	if cfg.SentinelListener != nil {
		line.Stringer("sentinel_listen", cfg.SentinelListener.Addr())
	}
	if cfg.ReadListener != nil {
		line.Stringer("read_listen", cfg.ReadListener.Addr())
	}
	if http != nil {
		line.Stringer("http", http.Addr())
	}
	line.Str("upstream", cfg.Upstream).Str("dir", cfg.Dir).Str("version", cfg.Version).Msg("listening")

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return server.Run(ctx) })
	if http != nil {
		group.Go(func() error {
			return web.Serve(ctx, http, web.Options{Status: server.Status, ConfigFile: w.HTTPConfig, Pprof: w.Pprof, Log: log})
		})
	}
	// Outside the group: a read that hangs on a bad mount must not hold up the exit.
	go logPreflight(ctx, w, server.MasterAddr, log)
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangups:
				reload(w, server, log)
			}
		}
	}()
	if err := group.Wait(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// reload leaves out --http-config, which the web package reloads on the same signal.
func reload(w *wiring, server *proxy.Server, log zerolog.Logger) {
	access, warnings, err := w.Reload()
	if err != nil {
		log.Error().Err(err).Str("effect", "the earlier users, passwords and certificates stay in force").Msg("reload failed")
		return
	}
	w.current.Store(&access)
	server.Reload(proxyAccess(access))
	logWarnings(log, warnings)
	log.Info().Msg("configuration reloaded")
}

func logWarnings(log zerolog.Logger, warnings []string) {
	for _, warning := range warnings {
		log.Warn().Str("detail", warning).Msg("check the configuration")
	}
}

// listeners opens several ports and keeps the errors for one check.
type listeners struct {
	opened []net.Listener
	err    error
}

// open returns nil for a listener that is off or has failed.
func (l *listeners) open(flag string, addr *net.TCPAddr) net.Listener {
	if addr == nil {
		return nil
	}
	network := "tcp"
	if addr.IP.To4() != nil {
		network = "tcp4" // or Go would open 0.0.0.0 to IPv6 as well
	}
	ln, err := net.ListenTCP(network, addr)
	if err != nil {
		l.err = errors.Join(l.err, fmt.Errorf("%w; pick another address with --%s", err, flag))
		return nil
	}
	l.opened = append(l.opened, ln)
	return ln
}

func (l *listeners) close() {
	for _, ln := range l.opened {
		_ = ln.Close() // after a clean run its server has closed it already
	}
}

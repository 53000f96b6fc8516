// Package web is psyncd's HTTP side: metrics, probes, the status API and its page.
package web

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/internal/status"
)

// Options configure Serve.
type Options struct {
	Status func() status.Status
	// ConfigFile is in the web config format of the Prometheus exporter-toolkit.
	// It is read again on SIGHUP.
	ConfigFile string
	Pprof      bool
	Log        zerolog.Logger
}

const (
	maxConnections = 512
	maxHeaderBytes = 32 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 90 * time.Second
	shutdownGrace  = time.Second
)

// Serve answers on ln until ctx ends, and closes it. It returns nil after a clean stop.
func Serve(ctx context.Context, ln net.Listener, opts Options) error {
	defer func() { _ = ln.Close() }()
	guard, err := newGuard(opts.ConfigFile)
	if err != nil {
		return err
	}

	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	if opts.ConfigFile != "" {
		hangups := make(chan os.Signal, 1)
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Stop(hangups)
		tasks.Go(func() { guard.reloadOn(ctx, hangups, opts.Log) })
	}
	samples := new(history)
	tasks.Go(func() { samples.record(ctx, opts.Status) })

	secure := guard.current.Load().tls != nil
	limited := &limitListener{Listener: watchForProxyHeaders(ln, opts.Log), plain: !secure}
	server := &http.Server{
		Handler:        guard.protect(routes(opts, samples)),
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		ConnState:      limited.track,
		ErrorLog:       log.New(errorLog{opts.Log}, "", 0),
	}
	tasks.Go(func() {
		<-ctx.Done()
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
		defer cancel()
		if server.Shutdown(grace) != nil {
			_ = server.Close()
		}
	})

	if secure {
		err = server.Serve(tls.NewListener(limited, &tls.Config{GetConfigForClient: guard.tlsConfig}))
	} else {
		err = server.Serve(limited)
	}
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return fmt.Errorf("serving HTTP on %s: %w", ln.Addr(), err)
}

// limitListener refuses connections past maxConnections, so that HTTP clients
// cannot take the memory and file descriptors that replication needs.
type limitListener struct {
	net.Listener
	plain bool
	open  atomic.Int64
}

func (l *limitListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil || l.open.Load() < maxConnections {
			return conn, err
		}
		if l.plain {
			// This fits an empty socket buffer, so it cannot block.
			_, _ = io.WriteString(conn, "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\n\r\ntoo many HTTP connections\n")
		}
		_ = conn.Close()
	}
}

func (l *limitListener) track(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		l.open.Add(1)
	case http.StateClosed, http.StateHijacked:
		l.open.Add(-1)
	default:
	}
}

// errorLog takes net/http's complaints. Any port scan causes a failed
// handshake, so those are only worth a debug line.
type errorLog struct{ log zerolog.Logger }

func (w errorLog) Write(p []byte) (int, error) {
	text, level := strings.TrimSpace(string(p)), zerolog.WarnLevel
	if strings.HasPrefix(text, "http: TLS handshake error") {
		level = zerolog.DebugLevel
	}
	w.log.WithLevel(level).Str("error", text).Msg("HTTP connection failed")
	return len(p), nil
}

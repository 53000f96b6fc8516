package web

import (
	"bytes"
	"net"
	"time"

	"github.com/rs/zerolog"
)

// The starts of versions 1 and 2 of a load balancer's PROXY protocol.
var proxyHeaders = [][]byte{[]byte("PROXY "), []byte("\r\n\r\n\x00\r\nQUIT\n")}

// proxyWatcher names a PROXY protocol header in the log. The server alone would only answer 400.
type proxyWatcher struct {
	net.Listener
	log zerolog.Logger
}

func watchForProxyHeaders(ln net.Listener, log zerolog.Logger) net.Listener {
	// A balancer's health checks would fill the log.
	return proxyWatcher{ln, log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute})}
}

func (w proxyWatcher) Accept() (net.Conn, error) {
	conn, err := w.Listener.Accept()
	if tcp, ok := conn.(*net.TCPConn); ok {
		return &watchedConn{TCPConn: tcp, log: w.log}, nil
	}
	return conn, err
}

type watchedConn struct {
	*net.TCPConn
	log  zerolog.Logger
	seen bool
}

// Read looks only at the first piece, since the protocol has the header sent at once.
func (c *watchedConn) Read(p []byte) (int, error) {
	n, err := c.TCPConn.Read(p)
	if !c.seen && n > 0 {
		c.seen = true
		for _, header := range proxyHeaders {
			if bytes.HasPrefix(p[:n], header) {
				c.log.Warn().Stringer("remote", c.RemoteAddr()).
					Msg("a PROXY protocol header on the HTTP listener; psyncd does not take one, so turn it off in the load balancer")
			}
		}
	}
	return n, err
}

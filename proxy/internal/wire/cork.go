package wire

import (
	"crypto/tls"
	"net"
	"sync"
)

var corkBuffers = sync.Pool{New: func() any { return new([]byte) }}

// corked is the connection under TLS. It can gather records, each of which would cost a system call.
type corked struct {
	net.Conn
	// mu keeps the order of writes, since TLS may also write while it reads.
	mu       sync.Mutex
	gathered *[]byte
}

// ServerTLS is tls.Server for a connection that a Sender may write to.
func ServerTLS(conn net.Conn, config *tls.Config) *tls.Conn {
	return tls.Server(&corked{Conn: conn}, config)
}

func (c *corked) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered == nil {
		return c.Conn.Write(p)
	}
	*c.gathered = append(*c.gathered, p...)
	return len(p), nil
}

// writeThrough sends p through the TLS on top of c in one write.
func (c *corked) writeThrough(secure net.Conn, p []byte) (int, error) {
	buf := corkBuffers.Get().(*[]byte)
	defer corkBuffers.Put(buf)
	c.mu.Lock()
	*buf, c.gathered = (*buf)[:0], buf
	c.mu.Unlock()
	n, err := secure.Write(p)

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered = nil; err == nil {
		_, err = c.Conn.Write(*buf)
	}
	return n, err
}

// gatheringWriter is a TLS connection whose every Write is one system call.
type gatheringWriter struct {
	secure *tls.Conn
	under  *corked
}

// tlsRecord is the most that one record holds.
const tlsRecord = 16 << 10

func (w gatheringWriter) Write(p []byte) (int, error) {
	if len(p) <= tlsRecord {
		return w.secure.Write(p)
	}
	return w.under.writeThrough(w.secure, p)
}

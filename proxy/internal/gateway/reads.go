package gateway

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/session"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// replicaPatience is how long a replica may take to connect and answer while there is another to try.
	replicaPatience = time.Second
	// mostTries bounds how long a client waits before it is told.
	mostTries = 8
	// ownFor is how long an address that led back here is not dialled. A name may be corrected meanwhile.
	ownFor = 10 * time.Second

	rejectedNoReplica = "no_replica"
	rejectedProtocol  = "protocol"

	noReplica   = "psyncd has no current replica to offer; psyncd status says why"
	noneTakes   = "no current replica takes psyncd's connection"
	replicaOpen = "psyncd passes no application to a server that asks for no password; set one there, or --allow-unauthenticated"
)

var (
	errOpenServer = errors.New(replicaOpen)
	errOwnAddress = errors.New("its address is that of --read-listen itself; correct its replica-announce-ip and replica-announce-port")
)

// ServeReader tunnels a connection to the read listener to an offered replica, for as long as that is offered.
func (g *Gateway) ServeReader(ctx context.Context, conn net.Conn) {
	why, tried := noReplica, map[string]bool{}
	for len(tried) < mostTries && ctx.Err() == nil {
		replica, last, ok := g.balancer.take(g.Fleet.View().Replicas, tried, time.Now())
		if !ok {
			break
		}
		patience := replicaPatience
		if last {
			patience = originPatience
		}
		err := g.readFrom(ctx, replica.Term, conn, replica.Addr, patience)
		g.balancer.release(replica.Addr, err != nil, time.Now())
		if err == nil {
			return
		}
		tried[replica.Addr], why = true, fmt.Sprintf("%s: %v", noneTakes, cause(err))
		g.warnOfRefusal(replica.Addr, err)
	}
	if view := g.Fleet.View(); g.cfg.ReadFallback && view.Origin != "" {
		err := g.readFromOrigin(ctx, view.OriginTerm, conn, view.Origin)
		if err == nil {
			return
		}
		why = fmt.Sprintf("%s; nor does the origin take the connection: %v", why, cause(err))
	}
	g.Journal.Reject(conn.RemoteAddr().String(), rejectedNoReplica, errors.New(why))
	c := &client{Session: g.Sessions.Open(ctx, conn, &g.throttle), conn: conn}
	c.apologize(why)
}

// cause leaves out addresses, since the client has not logged in.
func cause(err error) error {
	for op := new(net.OpError); errors.As(err, &op); {
		err = op.Err
	}
	return err
}

func (g *Gateway) warnOfRefusal(addr string, err error) {
	if n := g.refusals.Add(1); n <= 10 || n&(n-1) == 0 {
		g.Journal.Log.Warn().Str("replica", addr).Err(err).Int64("so_far", n).Msg("skipping a replica that does not take reads")
	}
}

// readFromOrigin is readFrom, and also ends once a replica might take the reads back.
func (g *Gateway) readFromOrigin(ctx, term context.Context, conn net.Conn, addr string) error {
	if len(g.Fleet.View().Replicas) > 0 {
		// They refused, and no change of the offer will mark the end of that.
		var cancel context.CancelFunc
		term, cancel = context.WithTimeout(term, time.Minute)
		defer cancel()
	}
	g.fallbacks.Add(1)
	defer g.fallbacks.Add(-1)
	return g.readFrom(ctx, term, conn, addr, originPatience)
}

// readFrom tunnels conn to a server until term ends. After an error, conn is untouched.
func (g *Gateway) readFrom(ctx, term context.Context, conn net.Conn, addr string, patience time.Duration) error {
	if found, _ := g.ownAddrs.Load(addr); found != nil && time.Since(found.(time.Time)) < ownFor {
		return errOwnAddress
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(term, cancel)()
	server, err := wire.Dial(ctx, addr, g.cfg.TunnelTLS(), patience)
	if err != nil {
		return err
	}
	defer wire.Abort(server)
	defer context.AfterFunc(ctx, func() { wire.Abort(server) })()
	if server.RemoteAddr().String() == conn.LocalAddr().String() {
		// That connection is being served too, and must not dial the next.
		g.ownAddrs.Store(addr, time.Now())
		return errOwnAddress
	}
	if err := g.sound(server, patience); err != nil {
		return err
	}
	if term.Err() != nil {
		return errors.New("it is no longer offered")
	}
	defer context.AfterFunc(ctx, func() { wire.Abort(conn) })()
	_, _ = conn.SetDeadline(time.Time{}), server.SetDeadline(time.Time{})

	requestsDone := make(chan struct{})
	go func() {
		defer close(requestsDone)
		if err := g.relayRequests(server, conn); errors.Is(err, session.ErrProxyHeader) {
			cancel()
		} else if err != nil {
			// The client may be gone, or the server may have a last reply for it.
			time.AfterFunc(time.Second, cancel)
		}
		wire.CloseWrite(server)
	}()
	_ = wire.Relay(conn, server) // either way the connection is over
	wire.CloseWrite(conn)
	// The client has a moment to read the last reply and close.
	defer time.AfterFunc(time.Second, cancel).Stop()
	<-requestsDone
	return nil
}

// relayRequests looks at the first bytes before it only copies. A server would answer
// a PROXY header as a command, and the client would take that for its first reply.
func (g *Gateway) relayRequests(server, conn net.Conn) error {
	first := make([]byte, 512)
	n, err := conn.Read(first)
	if session.IsProxyHeader(first[:n]) {
		g.Journal.Reject(conn.RemoteAddr().String(), rejectedProtocol, session.ErrProxyHeader)
		return session.ErrProxyHeader
	}
	// The end of the connection shows again in the next read.
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if _, err := server.Write(first[:n]); err != nil {
		return err
	}
	return wire.Relay(server, conn)
}

// sound sends PING, since a server that is full, loading, protected or hung still accepts a connection.
func (g *Gateway) sound(server net.Conn, patience time.Duration) error {
	const longestReply = 256
	_ = server.SetDeadline(time.Now().Add(patience))
	if _, err := server.Write(replstream.AppendRequest(nil, "PING")); err != nil {
		return err
	}
	reply, err := bufio.NewReaderSize(server, longestReply).ReadSlice('\n')
	if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
		return err
	}
	begins := func(text string) bool { return err == nil && bytes.HasPrefix(reply, []byte(text)) }
	switch {
	case begins("-NOAUTH"), begins("-ERR operation not permitted"):
		return nil
	case !begins("+") && !begins("-NOPERM") && !begins("-ERR unknown command"):
		return fmt.Errorf("it answers %.60q", bytes.TrimSpace(reply))
	case g.cfg.GuardReads && !begins("-NOPERM"):
		return errOpenServer
	}
	return nil
}

// Readers returns the read listener's connections by replica, and those at the origin.
func (g *Gateway) Readers() (byReplica map[string]int, atOrigin int) {
	return g.balancer.counts(), int(g.fallbacks.Load())
}

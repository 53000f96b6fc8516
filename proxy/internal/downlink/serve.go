package downlink

import (
	"bufio"
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// This file is a connection's life. One goroutine, serve's, reads it throughout. The
// writing is a chain of jobs, one at a time: begin, then stream after each parking,
// and the last of them calls finish. So a caught-up replica holds a single small stack.

// Request is a PSYNC or SYNC, with the connection that it came on.
type Request struct {
	// ID is unique to the connection.
	ID   uint64
	Conn net.Conn
	// R has what the peer sends next.
	R     *bufio.Reader
	Offer replstream.Offer
	// PSYNC says that the peer expects a reply line and will acknowledge. From is
	// zero if it names no position.
	PSYNC bool
	From  replstream.Position
	// ToldChain is the chain that a psyncd was given in its handshake.
	ToldChain []string
	// User is who has logged in. Privileged says that this is an admin or has the
	// upstream's credentials, and Tool that it has the role tool.
	User             string
	Privileged, Tool bool
}

// Admit takes on a Request. A call of serve must follow, which answers and feeds the peer for
// the rest of the connection. It needs far less stack than the handshake did.
func (d *Downlink) Admit(ctx context.Context, request Request) (serve func()) {
	r := &replica{
		Request: request, d: d, out: wire.NewSender(request.Conn), ip: request.Offer.IP, since: time.Now(), state: status.ReplicaWaiting,
		endOnArrival: d.Store.State().End, trustedAddr: d.cfg.Trust.addressOf(request),
		// An old redis-cli sends a bare SYNC both for --rdb and for --replica.
		backup: request.Offer.SnapshotOnly || (!request.PSYNC && request.Offer.Port == 0 && !request.Offer.StreamOnly),
	}
	if r.remote = r.Conn.RemoteAddr().String(); r.ip == "" {
		r.ip, _, _ = net.SplitHostPort(r.remote)
	}
	stream := r.stream
	r.tap.Wake = func() { d.workers.Go(stream) }
	r.ctx, r.drop = context.WithCancelCause(ctx)
	context.AfterFunc(r.ctx, func() { wire.Abort(r.Conn) })
	d.Roster.add(r)
	if r.ToldChain != nil && !r.backup && !slices.Equal(r.ToldChain, d.Link.Chain()) {
		r.drop(errChainChanged)
	}
	return r.serve
}

func (r *replica) serve() {
	r.writing.Add(1)
	r.out.Lend(func(socket int) {
		r.socket = socket
		r.d.workers.Go(r.begin)
		r.drop(r.listen())
		r.tap.Close()
	})
	r.writing.Wait()
}

// begin answers, and sends what comes before the stream.
func (r *replica) begin() {
	w := newWaiter(r)
	err := r.answer(w)
	if w.close(); err == nil && r.streaming {
		r.stream()
		return
	}
	r.finish(err)
}

// stream sends until the replica is parked, or has had all that it will get.
func (r *replica) stream() {
	if parked, err := r.sendStream(); !parked {
		r.finish(err)
	}
}

// finish takes nil if the peer has had all that it will get.
func (r *replica) finish(err error) {
	defer r.writing.Done()
	r.closeReader()
	if cause := context.Cause(r.ctx); cause != nil && err != nil {
		err = cause // the error is only that of the closed socket
	}
	r.noteKeptOut()
	r.d.Roster.remove(r)
	r.d.loads.ended(r, err)
	if err != nil {
		r.report(err)
	}
	if err == nil || errors.Is(err, backlog.ErrNewID) || errors.Is(err, errBarrier) {
		// What was sent is good, and a reset could still discard it.
		wire.CloseWrite(r.Conn)
		wait.Pause(r.ctx, r.d.cfg.Timeout, nil)
	}
	r.drop(err)
}

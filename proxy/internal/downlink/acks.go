package downlink

import (
	"slices"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

var ackLimits = replstream.Limits{Args: 10, Bytes: 16 << 10}

// An ACK can overtake the sender's note of what it has just written. It gets
// catchUpTries looks, a millisecond apart, before it counts as too high.
const catchUpTries = 100

// listen takes acknowledgements and keepalives until the connection ends.
func (r *replica) listen() error {
	for {
		request, err := replstream.ReadRequest(r.R, ackLimits)
		if err != nil {
			return err
		}
		r.touch(&r.heard)
		if offset, isAck := replstream.ParseAck(request); isAck && r.PSYNC {
			if err := r.takeAck(offset); err != nil {
				return err
			}
		}
	}
}

// takeAck believes an ACK as far as the replica can have those bytes from us.
func (r *replica) takeAck(offset replstream.Offset) error {
	sent, hasBase := r.sent()
	for try := 0; (!hasBase || sent < offset) && try < catchUpTries && r.R.Buffered() == 0 && wait.Pause(r.ctx, time.Millisecond, nil); try++ {
		sent, hasBase = r.sent()
	}
	if !hasBase {
		return nil
	}
	r.mu.Lock()
	r.acked, r.lastAck = max(r.acked, min(offset, sent)), time.Now()
	leave := r.staleChain
	r.mu.Unlock()
	if leave {
		return errChainChanged
	}
	r.d.Link.ReplicaAcked()
	r.reportSuccess()
	return nil
}

// sent is the last offset that has gone out. HasBase says that the replica has
// what the stream builds on: a position that we resumed, or a whole snapshot.
func (r *replica) sent() (offset replstream.Offset, hasBase bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.reader == nil {
		return 0, false
	}
	return r.reader.Offset(), r.reader.Snapshot == nil || (r.transfer != nil && r.transfer.Done.Load() == r.transfer.Total)
}

// vote is what one connection says towards --ack replicas:N.
type vote struct {
	name string
	port int
	// since is when it came, and endOnArrival where our stream ended then.
	since        time.Time
	endOnArrival replstream.Offset
	acked        replstream.Offset
	lastAck      time.Time
}

// Acknowledged is the offset that n replicas have acknowledged on the present history, or 0.
func (ro *Roster) Acknowledged(n int) replstream.Offset {
	var votes []vote
	for _, r := range ro.all() {
		if r.backup || r.ctx.Err() != nil {
			continue
		}
		v := vote{name: r.name(), port: r.Offer.Port, since: r.since, endOnArrival: r.endOnArrival}
		r.mu.Lock()
		if r.reader != nil {
			v.acked, v.lastAck = min(r.acked, r.reader.Limit()), r.lastAck
		}
		r.mu.Unlock()
		votes = append(votes, v)
	}
	return tally(votes, n)
}

// tally counts each replica once, although its old connection may linger and
// several may share an address. A replica leaves one connection before it makes
// the next. So a connection is another replica's than a later one of its name
// once it has acknowledged bytes that did not exist when that one came. One that
// shares only the port, as a replica does whose address has changed, need only
// have spoken since.
func tally(votes []vote, n int) replstream.Offset {
	slices.SortFunc(votes, func(a, b vote) int { return b.since.Compare(a.since) })
	laterEnd, laterVoter := map[string]replstream.Offset{}, map[int]time.Time{}
	var counted []replstream.Offset
	for _, v := range votes {
		end, shared := laterEnd[v.name]
		if !shared {
			laterEnd[v.name] = v.endOnArrival
		}
		if v.lastAck.IsZero() || (shared && v.acked <= end) || v.lastAck.Before(laterVoter[v.port]) {
			continue
		}
		if counted = append(counted, v.acked); laterVoter[v.port].IsZero() {
			laterVoter[v.port] = v.since
		}
	}
	if len(counted) < n {
		return 0
	}
	slices.Sort(counted)
	return counted[len(counted)-n]
}

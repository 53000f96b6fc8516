package uplink

import (
	"errors"
	"net"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// workedAfter is how long a link that brought nothing must last to count as working.
	workedAfter = 250 * time.Millisecond
	firstRedial = 10 * time.Millisecond
	// The origin's backlog fills while we are away, so one that is merely out of reach is tried often.
	longestUnreachable = 500 * time.Millisecond
	longestRefused     = 2 * time.Second
)

// redial decides when to connect again. The zero redial has seen no failure.
type redial struct {
	delay time.Duration
	// timeouts counts the handshakes in a row that got no answer.
	timeouts int
}

// after returns the pause that follows an attempt.
func (r *redial) after(a policy.Attempt, why error) time.Duration {
	if r.timeouts++; !a.Up.IsZero() || !errors.Is(why, wire.ErrTimeout) {
		r.timeouts = 0
	}
	longest := longestRefused
	switch away := unreachable(why); {
	case onPurpose(why), away && (a.Streamed || a.Lasted() >= workedAfter), a.Lasted() >= policy.StableAfter:
		r.delay = 0
		return 0
	case away:
		longest = longestUnreachable
	}
	r.delay = min(max(2*r.delay, firstRedial), longest)
	return r.delay
}

// patience is how long the next handshake waits for an answer. A fresh connection
// gets past most causes of silence; now and then one waits for a server that is just slow.
func (r *redial) patience() time.Duration {
	if r.timeouts%3 == 2 {
		return remote.BusyTimeout
	}
	return remote.DialTimeout
}

// onPurpose reports whether we ended a link only to make another.
func onPurpose(err error) bool {
	return errors.Is(err, errResync) || errors.Is(err, errBackToOrigin) || errors.Is(err, errPeerIsBetter)
}

// unreachable tells the network's and the upstream's passing troubles from a refusal, or a fault of ours.
func unreachable(err error) bool {
	network := wire.HungUp(err) || errors.As(err, new(*net.OpError)) || errors.Is(err, errClosed) || errors.Is(err, wire.ErrTimeout)
	return (network && !wire.TLSAlert(err)) || errors.Is(err, replstream.ErrNotReady)
}

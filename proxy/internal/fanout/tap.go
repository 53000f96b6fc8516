package fanout

import (
	"sync/atomic"

	"github.com/psyncd/psyncd/backlog"
)

// Tap is one replica's place at a Hub.
type Tap struct {
	// Wake ends a parking, and gives the Reader and the socket back. It is called
	// with a lock held, and must not block.
	Wake func()

	// Park sets lane before it reads closed, and Close does the reverse, so one of them sees the other.
	lane   atomic.Pointer[lane]
	closed atomic.Bool
	// seat counts from 1 in its lane's parked, and is 0 unless it is parked. That lane's mu guards it.
	seat int
}

// Park reports whether the Reader has nothing to tell, and the Tap is open. The
// Hub then owns the Reader and the socket until it calls Wake, which may be before
// Park returns. The socket must stay open until Close; a negative one is never written.
func (h *Hub) Park(t *Tap, r *backlog.Reader, socket int) (parked bool) {
	// This first look may close files, which must not hold up a round on a slow disk.
	if !r.Idle() {
		return false
	}
	h.init()
	l := &h.lane
	if h.seated.Load() >= inlineLimit {
		l = h.others[h.turn.Add(1)%uint64(len(h.others))]
	}
	t.lane.Store(l)
	return l.seat(seat{socket, r, t})
}

// Close wakes a parked replica, and lets it park no more. When it returns, the Hub is done with the socket.
func (t *Tap) Close() {
	t.closed.Store(true)
	if l := t.lane.Load(); l != nil {
		l.unseat(t)
	}
}

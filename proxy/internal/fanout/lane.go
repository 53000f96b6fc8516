package fanout

import (
	"sync"
	"sync/atomic"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

// queueLimit is how much may gather for a lane while its round goes on. Past
// that its replicas are woken, and read from the store.
const queueLimit = 4 * directLimit

// lane is the parked replicas that one goroutine writes to. Mu is held for a whole
// round, and is taken before queueMu, so queueing never waits for a round.
type lane struct {
	hub *Hub
	// rounds is run, made once so that starting it allocates nothing.
	rounds func()

	mu     sync.Mutex
	parked []seat
	// sending is the batch of the last round, whose memory serves the next queue.
	sending []byte
	// taken counts parked, for those who do not hold mu.
	taken atomic.Int64

	queueMu sync.Mutex
	// queued is the bytes just before end; due says that a round has yet to reach end.
	queued []byte
	end    replstream.Offset
	due    bool
	// running says that a goroutine does the rounds, and again that it was started anew meanwhile.
	running, again bool
}

// seat keeps what a round needs in one array, since each write leaves the caches cold.
type seat struct {
	socket int
	reader *backlog.Reader
	tap    *Tap
}

func (l *lane) attach(h *Hub) { l.hub, l.rounds = h, l.run }

// seat reports whether the Reader is idle, and so has been parked.
func (l *lane) seat(s seat) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	// It counts before the look, so whoever appends after the look finds the lane taken.
	l.count(1)
	if s.tap.closed.Load() || !s.reader.Idle() {
		l.count(-1)
		return false
	}
	l.parked = append(l.parked, s)
	s.tap.seat = len(l.parked)
	return true
}

func (l *lane) count(n int64) {
	l.taken.Add(n)
	l.hub.seated.Add(n)
}

func (l *lane) unseat(t *Tap) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.seat > 0 {
		l.wake(t)
	}
}

// wake needs mu.
func (l *lane) wake(t *Tap) {
	last := len(l.parked) - 1
	l.parked[t.seat-1], l.parked[last].tap.seat = l.parked[last], t.seat
	l.parked[last], l.parked, t.seat = seat{}, l.parked[:last], 0
	l.count(-1)
	t.Wake()
}

// queue keeps bytes for the next round, and returns how many wait.
func (l *lane) queue(p []byte, end replstream.Offset) int {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	taken := l.taken.Load() > 0
	if !taken || len(p) > directLimit || len(l.queued)+len(p) > queueLimit {
		p = nil
	}
	if l.end != end.Add(-len(p)) {
		l.queued = l.queued[:0] // only an unbroken run can be sent
	}
	l.queued, l.end, l.due = append(l.queued, p...), end, taken
	return len(l.queued)
}

func (l *lane) start() {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	if l.again = l.running; l.due && !l.running {
		l.running = true
		go l.rounds()
	}
}

func (l *lane) run() {
	for more := true; more; {
		l.roundQueued()
		l.queueMu.Lock()
		// Under a window, the next round is the window's to start.
		more = l.due && l.again
		l.running, l.again = more, false
		l.queueMu.Unlock()
	}
}

func (l *lane) roundQueued() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if written := l.sendQueued(); written > 0 && l.hub.WroteLater != nil {
		l.hub.WroteLater(written)
	}
}

// sendQueued needs mu.
func (l *lane) sendQueued() (written int64) {
	l.queueMu.Lock()
	end, due := l.end, l.due
	l.sending, l.queued, l.due = l.queued, l.sending[:0], false
	l.queueMu.Unlock()
	if !due {
		return 0
	}
	return l.round(l.sending, end)
}

// roundNow sends p from the caller's goroutine, after whatever waits.
func (l *lane) roundNow(p []byte, end replstream.Offset) (written int64) {
	if l.taken.Load() == 0 {
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sendQueued() + l.round(p, end)
}

// round needs mu. It brings each replica to end with the bytes p, or wakes it.
func (l *lane) round(p []byte, end replstream.Offset) (written int64) {
	from := end.Add(-len(p))
	for i := 0; i < len(l.parked); {
		s := l.parked[i]
		at := s.reader.Offset()
		if s.socket >= 0 && from <= at && at < end && s.reader.Limit() >= end {
			n := l.hub.Write(s.socket, p[at-from:])
			s.reader.Advance(n)
			at, written = at.Add(n), written+int64(n)
		}
		if at >= end {
			i++
			continue
		}
		l.wake(s.tap)
	}
	return written
}

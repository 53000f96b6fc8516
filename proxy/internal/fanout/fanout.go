// Package fanout hands new stream bytes to replicas that are caught up.
//
// Waking a goroutine per replica for each small write costs more than the write.
// So a caught-up replica's goroutine parks, and the ingest goroutine writes to
// its socket without blocking. Whatever that cannot do, the woken goroutine does
// from the store.
package fanout

import (
	"sync"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// directLimit is the largest batch that is written from memory to everyone.
	directLimit = 16 << 10
	// largeDirect is how many parked replicas may get a larger one that way. A copy
	// from a warm cache beats sendfile, but more would hold up the origin's link.
	largeDirect = 2
)

// Hub is the set of parked replicas.
type Hub struct {
	// Write must not block. It returns how much of p the socket took.
	Write func(socket int, p []byte) int

	mu     sync.Mutex
	parked []seat
}

// seat keeps what Publish needs in one array, since each write leaves the caches cold.
type seat struct {
	socket int
	reader *backlog.Reader
	tap    *Tap
}

// Tap is one replica's place at a Hub.
type Tap struct {
	reader *backlog.Reader
	wake   chan struct{}
	index  int // in Hub.parked, or -1
}

// NewTap returns a Tap for a replica that reads from r.
func NewTap(r *backlog.Reader) *Tap {
	return &Tap{reader: r, wake: make(chan struct{}, 1), index: -1}
}

// Park returns when the Reader has something to tell, or done is closed. Until
// then the Hub owns the Reader and the socket, which must stay open. A negative
// socket is never written.
func (h *Hub) Park(t *Tap, socket int, done <-chan struct{}) {
	// The first look may close files, which must not hold up Publish on a slow disk.
	if !t.reader.Idle() {
		return
	}
	h.mu.Lock()
	if !t.reader.Idle() {
		h.mu.Unlock()
		return
	}
	t.index, h.parked = len(h.parked), append(h.parked, seat{socket, t.reader, t})
	h.mu.Unlock()

	select {
	case <-t.wake:
	case <-done:
		h.mu.Lock()
		defer h.mu.Unlock()
		if t.index >= 0 {
			h.remove(t)
		} else {
			<-t.wake // or it would end the next Park while the Hub has the socket
		}
	}
}

func (h *Hub) remove(t *Tap) {
	last := len(h.parked) - 1
	h.parked[t.index], h.parked[last].tap.index = h.parked[last], t.index
	h.parked[last], h.parked, t.index = seat{}, h.parked[:last], -1
}

// Publish follows every append to the store, which now ends at end with the
// bytes p. It returns how many bytes it wrote itself.
func (h *Hub) Publish(p []byte, end replstream.Offset) (written int64) {
	from := end.Add(-len(p))
	h.mu.Lock()
	defer h.mu.Unlock()
	direct := len(p) <= directLimit || len(h.parked) <= largeDirect
	for i := 0; i < len(h.parked); {
		s := h.parked[i]
		at := s.reader.Offset()
		if direct && s.socket >= 0 && at == from && s.reader.Limit() >= end {
			n := h.Write(s.socket, p)
			s.reader.Advance(n)
			at, written = at.Add(n), written+int64(n)
		}
		if at == end {
			i++
			continue
		}
		h.remove(s.tap)
		s.tap.wake <- struct{}{}
	}
	return written
}

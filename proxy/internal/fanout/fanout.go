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

// directLimit is the largest batch written from memory. Above it, sendfile wins.
const directLimit = 16 << 10

// Hub is the set of parked replicas.
type Hub struct {
	mu     sync.Mutex
	parked []*Tap
}

// Tap is one replica's place at a Hub.
type Tap struct {
	reader *backlog.Reader
	try    func([]byte) int
	wake   chan struct{}
	index  int // in Hub.parked, or -1
}

// NewTap returns a Tap for a replica that reads from r. Try writes to it without
// blocking and returns how much it wrote.
func NewTap(r *backlog.Reader, try func([]byte) int) *Tap {
	return &Tap{reader: r, try: try, wake: make(chan struct{}, 1), index: -1}
}

// Park returns when the Reader has something to tell, or done is closed. Until
// then the Hub owns the Reader and the socket.
func (h *Hub) Park(t *Tap, done <-chan struct{}) {
	h.mu.Lock()
	if !t.reader.Idle() {
		h.mu.Unlock()
		return
	}
	t.index, h.parked = len(h.parked), append(h.parked, t)
	h.mu.Unlock()

	select {
	case <-t.wake:
	case <-done:
		h.mu.Lock()
		defer h.mu.Unlock()
		if t.index >= 0 {
			h.remove(t)
		}
	}
}

func (h *Hub) remove(t *Tap) {
	last := len(h.parked) - 1
	h.parked[t.index], h.parked[last].index = h.parked[last], t.index
	h.parked[last], h.parked, t.index = nil, h.parked[:last], -1
}

// Publish follows every append to the store, which now ends at end with the
// bytes p. It returns how many bytes it wrote itself.
func (h *Hub) Publish(p []byte, end replstream.Offset) (written int64) {
	from := end.Add(-len(p))
	h.mu.Lock()
	defer h.mu.Unlock()
	for i := 0; i < len(h.parked); {
		t := h.parked[i]
		if len(p) <= directLimit && t.reader.Offset() == from && t.reader.Limit() >= end {
			n := t.try(p)
			t.reader.Advance(n)
			written += int64(n)
		}
		if t.reader.Offset() == end {
			i++
			continue
		}
		h.remove(t)
		select {
		case t.wake <- struct{}{}:
		default:
		}
	}
	return written
}

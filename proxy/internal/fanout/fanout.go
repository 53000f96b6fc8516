// Package fanout hands new stream bytes to replicas that are caught up.
//
// Waking a goroutine per replica for each small write costs more than the write.
// So a caught-up replica is parked, and its socket is written for it
// without blocking: by the ingest goroutine while there are few, and otherwise by
// a goroutine for each lane of them. Whatever that cannot do, the woken replica
// does from the store.
package fanout

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

const (
	// directLimit is the largest batch that is written from memory to everyone.
	directLimit = 16 << 10
	// largeDirect is how many parked replicas may get a larger one that way. A copy
	// from a warm cache beats sendfile, but more would hold up the origin's link.
	largeDirect = 2
	// inlineLimit is how many the ingest goroutine serves itself: about a millisecond's work.
	inlineLimit = 128
)

// Hub is the set of parked replicas. One goroutine at a time calls Publish, Hurry and Flush.
type Hub struct {
	// Write must not block. It returns how much of p the socket took.
	Write func(socket int, p []byte) int
	// WroteLater, if set, is told of the bytes that Publish did not write itself.
	WroteLater func(n int64)
	// Window is how long writes may gather after a round; 0 sends each at once.
	Window time.Duration

	// The Hub's own lane has the first inlineLimit replicas, and others the rest.
	lane
	others []*lane
	setUp  sync.Once
	seated atomic.Int64
	turn   atomic.Uint64

	// windowMu is taken before a lane's locks.
	windowMu  sync.Mutex
	window    *time.Timer
	gathering bool
	lastRound time.Time
}

func (h *Hub) init() {
	h.setUp.Do(func() {
		h.attach(h)
		for range runtime.GOMAXPROCS(0) {
			l := new(lane)
			l.attach(h)
			h.others = append(h.others, l)
		}
	})
}

// Publish follows every append to the store, which now ends at end with the
// bytes p. If p is nil, every replica fetches them itself. It returns how many
// bytes it wrote before it returned.
func (h *Hub) Publish(p []byte, end replstream.Offset) (written int64) {
	h.init()
	if h.Window > 0 && h.gather(p, end) {
		return 0
	}
	if seated := h.seated.Load(); seated > inlineLimit {
		h.enqueue(p, end)
		h.startRounds()
		return 0
	} else if len(p) > directLimit && seated > largeDirect {
		p = nil
	}
	for _, l := range h.others {
		written += l.roundNow(p, end)
	}
	return written + h.roundNow(p, end)
}

// gather reports whether it has kept the bytes for the end of the window. A
// write after a quiet spell is not kept, and neither is a batch that is large already.
func (h *Hub) gather(p []byte, end replstream.Offset) bool {
	h.windowMu.Lock()
	defer h.windowMu.Unlock()
	left := h.Window - time.Since(h.lastRound)
	if !h.gathering && (left <= 0 || len(p) > directLimit) {
		h.lastRound = time.Now()
		return false
	}
	if full := h.enqueue(p, end); full {
		h.endWindow()
	} else if !h.gathering {
		if h.gathering = true; h.window == nil {
			h.window = time.AfterFunc(left, h.Hurry)
		} else {
			h.window.Reset(left)
		}
	}
	return true
}

// Hurry sends what has gathered without waiting for the window's end. Any goroutine may call it.
func (h *Hub) Hurry() {
	h.windowMu.Lock()
	defer h.windowMu.Unlock()
	if h.gathering {
		h.endWindow()
	}
}

// endWindow needs windowMu.
func (h *Hub) endWindow() {
	if h.gathering {
		h.window.Stop()
	}
	h.gathering, h.lastRound = false, time.Now()
	h.startRounds()
}

// Flush returns once nothing that was published waits in the Hub. It must come
// before the stream is cut back, or abandoned bytes could reach a later replica.
func (h *Hub) Flush() {
	h.init()
	h.Hurry()
	h.roundQueued()
	for _, l := range h.others {
		l.roundQueued()
	}
}

// enqueue reports whether enough has gathered to be worth a round.
func (h *Hub) enqueue(p []byte, end replstream.Offset) (full bool) {
	for _, l := range h.others {
		l.queue(p, end)
	}
	return h.queue(p, end) > directLimit || p == nil || len(p) > directLimit
}

func (h *Hub) startRounds() {
	h.start()
	for _, l := range h.others {
		l.start()
	}
}

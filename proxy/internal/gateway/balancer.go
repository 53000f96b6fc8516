package gateway

import (
	"maps"
	"sync"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/fleet"
)

// avoidFor is how long a replica that refused a connection comes last.
const avoidFor = 2 * time.Second

// balancer counts the read listener's connections. The zero balancer has none.
type balancer struct {
	mu        sync.Mutex
	open      map[string]int
	refusedAt map[string]time.Time
	// next is where a search begins, so that short connections take turns.
	next int
}

// take counts a connection to the untried replica with the fewest. Last says that no other is left.
func (b *balancer) take(offered []fleet.Replica, tried map[string]bool, now time.Time) (best fleet.Replica, last, ok bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.refusedAt, func(_ string, at time.Time) bool { return now.Sub(at) > avoidFor })
	var choices, least int
	for i, first := 0, b.next; i < len(offered); i++ {
		at := (first + i) % len(offered)
		r := offered[at]
		if tried[r.Addr] {
			continue
		}
		load := b.open[r.Addr]
		if _, refused := b.refusedAt[r.Addr]; refused {
			load += 1 << 30
		}
		if choices++; choices == 1 || load < least {
			best, least, b.next = r, load, at+1
		}
		if least == 0 && choices > 1 {
			break // none has fewer, and there may be thousands
		}
	}
	if choices == 0 {
		return best, false, false
	}
	if b.open == nil {
		b.open, b.refusedAt = map[string]int{}, map[string]time.Time{}
	}
	b.open[best.Addr]++
	return best, choices == 1, true
}

// release follows each take.
func (b *balancer) release(addr string, refused bool, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open[addr]--; b.open[addr] == 0 {
		delete(b.open, addr)
	}
	if refused {
		b.refusedAt[addr] = now
	}
}

func (b *balancer) counts() map[string]int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return maps.Clone(b.open)
}

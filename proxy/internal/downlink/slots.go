package downlink

import (
	"slices"
	"sync"
)

// slots caps the snapshots that are sent at once, first come first served.
type slots struct {
	// most is 0 without a cap.
	most int

	mu sync.Mutex
	// line has the holders first, and then those who wait.
	line []*slot
}

// slot is a place in the line. It must be freed, granted or not.
type slot struct {
	of      *slots
	granted chan struct{}
	// seen says that held has returned true. It is only for the owner's goroutine.
	seen bool
}

func (s *slots) queue() *slot {
	place := &slot{of: s, granted: make(chan struct{})}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.most > 0 {
		s.line = append(s.line, place)
	}
	if len(s.line) <= s.most {
		close(place.granted)
	}
	return place
}

func (place *slot) held() bool {
	select {
	case <-place.granted:
		place.seen = true
	default:
	}
	return place.seen
}

// free may be called more than once, and from any goroutine.
func (place *slot) free() {
	s := place.of
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.line, place)
	if i < 0 {
		return
	}
	if s.line = slices.Delete(s.line, i, i+1); i < s.most && len(s.line) >= s.most {
		close(s.line[s.most-1].granted)
	}
}

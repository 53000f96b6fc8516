package wire

import (
	"os"
	"sync"
	"time"
)

// A Yielder lets bulk transfers make way for sockets that have become ready. Go
// polls the network only when no goroutine can run, or every 10 ms, so busy
// senders would keep the origin's next command waiting that long.
type Yielder struct {
	turn   sync.Mutex
	bell   *os.File
	polled chan struct{}
	// free is the end of the senders' share of a saturated core.
	free time.Time
}

// share is half the period of Go's own poll.
const share = 5 * time.Millisecond

// NewYielder returns a Yielder, which must be closed.
func NewYielder() (*Yielder, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	y := &Yielder{bell: w, polled: make(chan struct{})}
	go func() {
		defer close(y.polled)
		defer func() { _ = r.Close() }()
		for buf := make([]byte, len(ring)); ; y.polled <- struct{}{} {
			if _, err := r.Read(buf); err != nil {
				return
			}
		}
	}()
	return y, nil
}

var ring = []byte{0}

// Yield returns after the network's next poll, which lets one caller go on. If
// that was long in coming, later calls return at once for a while: live traffic
// can fill any core with small writes, and must not starve the senders in turn.
func (y *Yielder) Yield() {
	y.turn.Lock()
	defer y.turn.Unlock()
	began := time.Now()
	if began.Before(y.free) {
		return
	}
	if _, err := y.bell.Write(ring); err == nil {
		<-y.polled
	}
	if time.Since(began) > share {
		y.free = time.Now().Add(share)
	}
}

// Close makes every later Yield return at once.
func (y *Yielder) Close() { _ = y.bell.Close() }

package rig

import (
	"bytes"
	"slices"
	"sync/atomic"
)

// Trap is a fault that waits for an exact byte on a Link's way down. It springs
// once. A link has one trap at a time; a new one replaces the old.
type Trap struct {
	t         T
	pattern   []byte
	remaining int64 // without a pattern
	fault     func()
	flip      bool // the last byte
	sprung    atomic.Bool
}

// After lets n more bytes go down, on all connections together, and calls fault
// (such as l.Cut, l.Sever or l.BlackHole) before the next.
func (l *Link) After(n int64, fault func()) *Trap {
	return l.arm(&Trap{t: l.t, remaining: n, fault: fault})
}

// At calls fault right after the pattern has gone down. With a nil fault it only watches.
func (l *Link) At(pattern string, fault func()) *Trap {
	return l.arm(&Trap{t: l.t, pattern: []byte(pattern), fault: fault})
}

// Flip inverts the nth byte that goes down from now on.
func (l *Link) Flip(n int64) *Trap {
	return l.arm(&Trap{t: l.t, remaining: n, flip: true})
}

// Disarm removes a trap that has not sprung.
func (l *Link) Disarm() { l.arm(nil) }

func (l *Link) arm(trap *Trap) *Trap {
	l.update(func() {
		l.trap = trap
		for p := range l.pairs {
			p.tail = nil
		}
	})
	return trap
}

// scan returns the part of data that comes before the fault, and whether the fault is due after it.
func (t *Trap) scan(p *pair, data []byte) ([]byte, bool) {
	if len(t.pattern) == 0 {
		n := min(int64(len(data)), t.remaining)
		t.remaining -= n
		if t.flip && t.remaining == 0 && n > 0 {
			data[n-1] ^= 0xff
		}
		return data[:n], t.remaining == 0
	}
	window := slices.Concat(p.tail, data)
	if i := bytes.Index(window, t.pattern); i >= 0 {
		return data[:i+len(t.pattern)-len(p.tail)], true
	}
	p.tail = window[max(0, len(window)-len(t.pattern)+1):]
	return data, false
}

func (t *Trap) spring() {
	if t.fault != nil {
		t.fault()
	}
	t.sprung.Store(true)
}

// Sprung reports whether the fault has happened.
func (t *Trap) Sprung() bool { return t.sprung.Load() }

// Wait waits until it has.
func (t *Trap) Wait() {
	t.t.Helper()
	Until(t.t, "the trap on the link to spring", t.Sprung)
}

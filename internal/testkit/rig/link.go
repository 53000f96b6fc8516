package rig

import (
	"bytes"
	"net"
	"regexp"
	"sync"
	"time"
)

// Link forwards TCP connections to a target, with faults on demand. "Down" is
// the direction from the target to whoever connected: snapshots and the stream.
// Every method but Heal may be called from any goroutine.
//
// A connection on which psyncd only asks for INFO suffers the faults too, but no
// trap or counter sees it: those are for the connections that carry data.
type Link struct {
	Addr string

	t       T
	running sync.WaitGroup

	mu       sync.Mutex
	changed  *sync.Cond // dark or a pair's closed changed
	target   string
	listener net.Listener // nil while refusing
	pairs    map[*pair]struct{}
	dark     bool
	rate     int // bytes a second; 0 is unlimited
	trap     *Trap
	accepted int
	down     int64
}

// pair is one forwarded connection.
type pair struct {
	client, server net.Conn
	closed         bool
	// spoken says that the client has sent something, and observer that it asked only for INFO.
	spoken, observer bool
	tail             []byte // the last bytes down, for patterns that straddle reads
}

const (
	chunkSize = 32 << 10
	// socketBuffer keeps the kernel from swallowing a whole snapshot on a stalled link.
	socketBuffer = 256 << 10
)

// NewLink listens on a reserved port.
func NewLink(t T, target string) *Link {
	t.Helper()
	l := &Link{Addr: Addr(t), t: t, target: target, pairs: map[*pair]struct{}{}}
	l.changed = sync.NewCond(&l.mu)
	t.Cleanup(func() {
		l.Sever()
		l.running.Wait()
	})
	l.Heal()
	return l
}

func (l *Link) update(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
	l.changed.Broadcast()
}

// Cut closes the open connections. New ones work.
func (l *Link) Cut() {
	l.update(func() {
		for p := range l.pairs {
			l.closePair(p)
		}
	})
}

// Refuse closes the port until Heal. Open connections go on.
func (l *Link) Refuse() {
	l.update(func() {
		if l.listener != nil {
			_ = l.listener.Close()
			l.listener = nil
		}
	})
}

// Sever is Refuse and Cut.
func (l *Link) Sever() {
	l.Refuse()
	l.Cut()
}

// BlackHole lets nothing through until Heal, not even a close. As in a network
// partition, connections that outlast it lose no byte.
func (l *Link) BlackHole() { l.update(func() { l.dark = true }) }

// Slow limits each connection's way down until Heal.
func (l *Link) Slow(bytesPerSecond int) { l.update(func() { l.rate = bytesPerSecond }) }

// Retarget sends new connections elsewhere. Follow it with Cut to move the open ones.
func (l *Link) Retarget(target string) { l.update(func() { l.target = target }) }

// Heal ends Refuse, Sever, BlackHole and Slow. A trap stays set.
func (l *Link) Heal() {
	l.t.Helper()
	// A child that is being forked may hold the old listener for a moment.
	Eventually(l.t, "the port of the link", func() (err error) {
		l.update(func() {
			l.dark, l.rate = false, 0
			if l.listener != nil {
				return
			}
			var listener net.Listener
			if listener, err = net.Listen("tcp", l.Addr); err == nil {
				l.listener = listener
				l.running.Go(func() { l.accept(listener) })
			}
		})
		return err
	})
}

// Accepted counts the connections made so far.
func (l *Link) Accepted() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.accepted
}

// BytesDown counts the bytes that went down so far.
func (l *Link) BytesDown() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.down
}

func (l *Link) accept(listener net.Listener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		p := &pair{client: client}
		l.update(func() {
			l.accepted++
			l.pairs[p] = struct{}{}
			if l.listener != listener {
				l.closePair(p)
			}
		})
		l.running.Go(func() { l.forward(p) })
	}
}

func (l *Link) forward(p *pair) {
	defer l.update(func() { l.closePair(p) })
	if !l.passable(p) {
		return
	}
	l.mu.Lock()
	target := l.target
	l.mu.Unlock()
	server, err := net.DialTimeout("tcp", target, Patience/3)
	if err != nil {
		return
	}
	defer func() { _ = server.Close() }()
	if tcp, ok := server.(*net.TCPConn); ok {
		_ = tcp.SetReadBuffer(socketBuffer)
	}
	l.update(func() { p.server = server })
	if !l.passable(p) {
		return
	}
	l.running.Go(func() {
		l.pump(p, p.client, func(data []byte) (int, error) {
			l.classify(p, data)
			return server.Write(data)
		})
		l.update(func() { l.closePair(p) })
	})
	l.pump(p, server, func(data []byte) (int, error) { return l.sendDown(p, data) })
}

var asksForInfo = regexp.MustCompile("\r\n(INFO\r\n.*\r\n(replication|persistence)|psyncd-info\r\n.*\r\n1)\r\n$|\r\npsyncd-fleet\r\n")

// classify looks at the first bytes that go up, and at a greeting that names no
// port, as that of psyncd's checks does.
func (l *Link) classify(p *pair, data []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	checks := bytes.Contains(data, []byte("capa\r\n$6\r\npsyncd\r\n")) && !bytes.Contains(data, []byte("listening-port"))
	if checks || (!p.spoken && asksForInfo.Match(data)) {
		p.observer = true
		l.accepted--
	}
	p.spoken = true
}

// pump copies until either end fails. send may take only a part of its bytes.
func (l *Link) pump(p *pair, from net.Conn, send func([]byte) (int, error)) {
	defer l.passable(p) // a black hole hides the end too
	buf := make([]byte, chunkSize)
	for {
		n, err := from.Read(buf)
		for data := buf[:n]; len(data) > 0; {
			if !l.passable(p) {
				return
			}
			sent, err := send(data)
			if err != nil {
				return
			}
			data = data[sent:]
		}
		if err != nil {
			return
		}
	}
}

// sendDown sends as much as the rate and the trap allow.
func (l *Link) sendDown(p *pair, data []byte) (int, error) {
	l.mu.Lock()
	rate, trap, sprung := l.rate, l.trap, false
	if rate > 0 {
		data = data[:min(len(data), rate/50+1)]
	}
	if trap != nil && !p.observer {
		if data, sprung = trap.scan(p, data); sprung {
			l.trap = nil
		}
	}
	if !p.observer {
		l.down += int64(len(data))
	}
	l.mu.Unlock()

	n, err := p.client.Write(data)
	if sprung {
		trap.spring()
	}
	if rate > 0 {
		time.Sleep(time.Duration(n) * time.Second / time.Duration(rate))
	}
	return n, err
}

// passable waits out a black hole, and reports whether the connection is still open.
func (l *Link) passable(p *pair) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.dark && !p.closed {
		l.changed.Wait()
	}
	return !p.closed
}

// closePair needs l.mu.
func (l *Link) closePair(p *pair) {
	p.closed = true
	delete(l.pairs, p)
	_ = p.client.Close()
	if p.server != nil {
		_ = p.server.Close()
	}
}

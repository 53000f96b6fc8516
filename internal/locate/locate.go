// Package locate finds the current master, as Sentinel or Cluster names it.
package locate

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// Options says whom to ask, and for what.
type Options struct {
	// Addrs are the Sentinels, or the Cluster's seed nodes, as HOST:PORT.
	Addrs []string
	// MasterName is for Sentinel, Slot for Cluster.
	MasterName string
	Slot       int
	// Shard says that Slot only picks the shard, once.
	Shard bool
	// Credentials and TLS are called for each new connection. Either may be
	// nil, and TLS returns nil for plain TCP.
	Credentials func() (user, password string)
	TLS         func() *tls.Config
}

const (
	askTimeout = 3 * time.Second
	// grace is how long the other nodes get once one has answered. What comes
	// later counts in the next call. The first call has no epoch to tell a
	// stale answer by, so it waits longer.
	grace      = 200 * time.Millisecond
	firstGrace = time.Second
)

var errClosed = errors.New("the locator is closed")

// Locator follows one master. It is safe for concurrent use.
type Locator struct {
	opts     Options
	question string // for errors
	query    query
	// conclude, if set, sees the answer that Master goes by, and may refuse it.
	conclude func(answer) error

	ctx     context.Context // bounds questions, which outlive the call that asked them
	cancel  context.CancelFunc
	asking  sync.WaitGroup
	replies chan reply

	turn   chan struct{} // a lock that can be waited for with a context; guards the rest
	nodes  map[string]*node
	belief belief
}

type reply struct {
	node   *node
	answer answer
	err    error
}

func newLocator(opts Options, question string, q query) *Locator {
	l := &Locator{
		opts:     opts,
		question: question,
		query:    q,
		replies:  make(chan reply),
		turn:     make(chan struct{}, 1),
		nodes:    map[string]*node{},
	}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	for _, addr := range opts.Addrs {
		l.nodes[addr] = &node{addr: addr, seed: true}
	}
	l.belief.seeds = slices.Collect(maps.Keys(l.nodes))
	return l
}

// Master asks all nodes at once and returns the HOST:PORT with the highest
// config epoch seen so far. It fails only if no node answers.
func (l *Locator) Master(ctx context.Context) (string, error) {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	if l.ctx.Err() != nil {
		return "", errClosed
	}
	wait, first := grace, l.belief.master == ""
	if first {
		wait = firstGrace
	}
	if err := l.poll(ctx, wait); err != nil {
		return "", err
	}
	if first && len(l.belief.peers) > 0 {
		// The only seed may be a deposed master; the nodes it named know better.
		_ = l.poll(ctx, wait)
	}
	if l.conclude != nil {
		if err := l.conclude(l.belief.latest); err != nil {
			return "", err
		}
	}
	return l.belief.master, nil
}

// poll runs one round of questions and updates the belief.
func (l *Locator) poll(ctx context.Context, wait time.Duration) error {
	answers := map[string]answer{}
	for drained := false; !drained; {
		select {
		case r := <-l.replies:
			record(r, answers)
		default:
			drained = true
		}
	}
	// Nodes that still owe an earlier answer are not waited for once another has spoken.
	asked := map[*node]bool{}
	for _, n := range l.nodes {
		if !n.busy {
			asked[n] = true
			l.ask(n)
		}
	}
	var enough <-chan time.Time
	for waiting := true; waiting && (len(asked) > 0 || len(answers) == 0 && l.anyBusy()); {
		if enough == nil && len(answers) > 0 {
			enough = time.After(wait)
		}
		select {
		case r := <-l.replies:
			delete(asked, r.node)
			record(r, answers)
		case <-enough:
			waiting = false
		case <-ctx.Done():
			waiting = false
		case <-l.ctx.Done():
			return errClosed
		}
	}
	if len(answers) == 0 {
		return l.failure(ctx)
	}
	l.belief.update(answers, time.Now())
	l.adopt(l.belief.peers)
	return nil
}

func (l *Locator) ask(n *node) {
	n.busy = true
	l.asking.Go(func() {
		a, err := n.ask(l.ctx, l.opts, l.query)
		select {
		case l.replies <- reply{n, a, err}:
		case <-l.ctx.Done():
		}
	})
}

func record(r reply, answers map[string]answer) {
	n := r.node
	n.busy, n.err = false, r.err
	if r.err == nil && !n.seed && r.answer.self != n.id {
		// Addresses get reused, and another cluster's epochs mean nothing here.
		n.err = errors.New("another node has taken this address")
	}
	if n.err == nil {
		answers[n.addr] = r.answer
	}
}

func (l *Locator) anyBusy() bool {
	for _, n := range l.nodes {
		if n.busy {
			return true
		}
	}
	return false
}

// adopt makes peers the nodes that are asked besides the seeds.
func (l *Locator) adopt(peers map[string]string) {
	for addr, n := range l.nodes {
		if _, wanted := peers[addr]; !wanted && !n.seed && !n.busy {
			n.disconnect()
			delete(l.nodes, addr)
		}
	}
	for addr, id := range peers {
		if l.nodes[addr] == nil {
			l.nodes[addr] = &node{addr: addr}
		}
		l.nodes[addr].id = id
	}
}

func (l *Locator) failure(ctx context.Context) error {
	var causes []string
	for _, addr := range slices.Sorted(maps.Keys(l.nodes)) {
		cause := "no answer"
		if err := l.nodes[addr].err; err != nil {
			cause = err.Error()
		}
		causes = append(causes, addr+": "+cause)
	}
	if len(causes) == 0 {
		causes = []string{"no address to ask"}
	}
	text := l.question + ": " + strings.Join(causes, "; ")
	if ctx.Err() != nil {
		return fmt.Errorf("%s: %w", text, ctx.Err())
	}
	return errors.New(text)
}

// Close ends all questions and connections.
func (l *Locator) Close() error {
	l.cancel()
	l.turn <- struct{}{}
	defer func() { <-l.turn }()
	l.asking.Wait()
	for _, n := range l.nodes {
		n.disconnect()
	}
	return nil
}

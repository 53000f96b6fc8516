package session

import (
	"context"
	"strings"
	"sync"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/proxy/internal/wire"
)

// This file answers what Sentinel sends to a replica besides PING, INFO and
// SLAVEOF: a transaction around its reconfiguration, and its hello channel.

const maxQueued = 16

type transaction struct {
	queued  []func()
	spoiled bool
}

func (c *Session) begin([]string) {
	if c.multi != nil {
		c.Fail("ERR MULTI calls can not be nested")
		return
	}
	c.multi = new(transaction)
	c.OK()
}

func (c *Session) queue(cmd command, args []string) bool {
	switch {
	case cmd.alone:
		c.Fail("ERR Command not allowed inside a transaction")
	case len(c.multi.queued) == maxQueued:
		c.Fail("ERR a transaction on this port holds at most %d commands", maxQueued)
	default:
		c.multi.queued = append(c.multi.queued, func() { cmd.run(c, args) })
		c.out = redcon.AppendString(c.out, "QUEUED")
		return true
	}
	return false
}

func (c *Session) exec([]string) {
	multi := c.multi
	switch c.multi = nil; {
	case multi == nil:
		c.Fail("ERR EXEC without MULTI")
	case multi.spoiled:
		c.Fail("EXECABORT Transaction discarded because of previous errors.")
	default:
		c.out = redcon.AppendArray(c.out, len(multi.queued))
		for _, run := range multi.queued {
			run()
		}
	}
}

func (c *Session) discard([]string) {
	if c.multi == nil {
		c.Fail("ERR DISCARD without MULTI")
		return
	}
	c.multi = nil
	c.OK()
}

func (c *Session) client(args []string) {
	switch sub := strings.ToLower(args[0]); {
	case sub == "setname" || sub == "setinfo":
		c.OK()
	case sub == "kill" && c.may()&auth.Admin == 0:
		c.Fail("NOPERM User %s has no permissions to run the 'client|kill' command", c.user)
	case sub == "kill" && len(args) == 3 && strings.EqualFold(args[1], "type") &&
		(strings.EqualFold(args[2], "normal") || strings.EqualFold(args[2], "pubsub")):
		// Sentinel means applications, and their tunnels close when the master changes.
		c.out = redcon.AppendInt(c.out, 0)
	default:
		c.wrongPort("client " + sub)
	}
}

func (c *Session) config(args []string) {
	if !strings.EqualFold(args[0], "rewrite") {
		c.wrongPort("config " + strings.ToLower(args[0]))
		return
	}
	c.OK() // REPLICAOF has already been saved in the store
}

// failover answers as a stock replica does. Valkey's Sentinel begins its transaction with FAILOVER ABORT.
func (c *Session) failover(args []string) {
	if len(args) == 1 && strings.EqualFold(args[0], "abort") {
		c.Fail("ERR No failover in progress.")
		return
	}
	c.Fail("ERR FAILOVER is not valid when server is a replica.")
}

const (
	helloChannel = "__sentinel__:hello"
	// helloQueue is how many hellos wait for a slow subscriber. They repeat, so more may be lost.
	helloQueue   = 16
	longestHello = 4 << 10
)

// hellos are the subscribers of helloChannel. Sentinel reopens a link on which it hears none.
type hellos struct {
	mu          sync.Mutex
	subscribers map[chan string]struct{}
}

func (h *hellos) join(inbox chan string) (leave func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.subscribers == nil {
		h.subscribers = map[chan string]struct{}{}
	}
	h.subscribers[inbox] = struct{}{}
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.subscribers, inbox)
	}
}

func (c *Session) publish(args []string) {
	if args[0] != helloChannel || len(args[1]) > longestHello {
		c.wrongPort("publish")
		return
	}
	h := &c.s.hellos
	h.mu.Lock()
	defer h.mu.Unlock()
	for inbox := range h.subscribers {
		select {
		case inbox <- args[1]:
		default:
		}
	}
	c.out = redcon.AppendInt(c.out, int64(len(h.subscribers)))
}

func (c *Session) subscribe(args []string) {
	if args[0] != helloChannel {
		c.wrongPort("subscribe")
		return
	}
	kind := byte('*')
	if c.resp3 {
		kind = '>'
	}
	push := func(out []byte, what string) []byte {
		return redcon.AppendBulkString(redcon.AppendBulkString(append(out, kind, '3', '\r', '\n'), what), helloChannel)
	}
	c.out = redcon.AppendInt(push(c.out, "subscribe"), 1)
	if c.unsubscribe != nil {
		return
	}
	inbox := make(chan string, helloQueue)
	leave := c.s.hellos.join(inbox)
	c.over = c.Flush() != nil
	ctx, cancel := context.WithCancel(c.ctx)
	var forwarder sync.WaitGroup
	forwarder.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case hello := <-inbox:
				if c.write(redcon.AppendBulkString(push(nil, "message"), hello)) != nil {
					wire.Abort(c.conn)
				}
			}
		}
	})
	c.unsubscribe = func() {
		leave()
		cancel()
		forwarder.Wait()
	}
}

func (c *Session) leaveChannel() {
	if c.unsubscribe != nil {
		c.unsubscribe()
		c.unsubscribe = nil
	}
}

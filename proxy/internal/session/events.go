package session

import (
	"context"
	"fmt"
	"net"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/proxy/internal/fleet"
	"github.com/psyncd/psyncd/proxy/internal/wire"
)

const (
	mostSubscriptions = 128
	longestChannel    = 256
)

// subscriptions are those of one connection to the Sentinel listener. Its
// forwarder compares Views, so a slow subscriber has no queue and misses no change.
type subscriptions struct {
	// mu is held until a confirmation or a message is out, which keeps them in order.
	mu                 sync.Mutex
	channels, patterns []string
	resp3              bool

	stop      context.CancelFunc
	forwarder sync.WaitGroup
}

// count is for the connection's own goroutine. A nil set is empty.
func (s *subscriptions) count() int {
	if s == nil {
		return 0
	}
	return len(s.channels) + len(s.patterns)
}

func (s *subscriptions) close() {
	if s.stop != nil {
		s.stop()
		s.forwarder.Wait()
	}
}

func (s *subscriptions) listFor(command string) *[]string {
	if strings.HasPrefix(command, "p") {
		return &s.patterns
	}
	return &s.channels
}

// push begins a message of n parts with these words.
func (s *subscriptions) push(out []byte, n int, words ...string) []byte {
	kind := '*'
	if s.resp3 {
		kind = '>'
	}
	out = fmt.Appendf(out, "%c%d\r\n", kind, n)
	for _, word := range words {
		out = redcon.AppendBulkString(out, word)
	}
	return out
}

func (c *Session) subscribeTo(command string, names []string) {
	s, view := c.events, c.s.Fleet.View()
	s.mu.Lock()
	defer s.mu.Unlock()
	list := s.listFor(command)
	s.resp3 = c.resp3
	for _, name := range names {
		if !slices.Contains(*list, name) {
			if s.count() >= mostSubscriptions || len(name) > longestChannel {
				c.Fail("ERR at most %d subscriptions of %d bytes each", mostSubscriptions, longestChannel)
				break
			}
			*list = append(*list, name)
		}
		c.out = redcon.AppendInt(s.push(c.out, 3, command, name), int64(s.count()))
	}
	c.over = c.Flush() != nil
	if s.stop == nil {
		var ctx context.Context
		ctx, s.stop = context.WithCancel(c.ctx)
		context.AfterFunc(ctx, func() { wire.Abort(c.conn) })
		s.forwarder.Go(func() { c.forwardEvents(ctx, view) })
	}
}

func (c *Session) unsubscribeFrom(command string, names []string) {
	s := c.events
	s.mu.Lock()
	defer s.mu.Unlock()
	list := s.listFor(command)
	if s.resp3 = c.resp3; len(names) == 0 {
		names = slices.Clone(*list)
	}
	if len(names) == 0 {
		c.out = s.push(c.out, 3, command)
		c.appendNull("$-1\r\n")
		c.out = redcon.AppendInt(c.out, int64(s.count()))
	}
	for _, name := range names {
		*list = slices.DeleteFunc(*list, func(other string) bool { return other == name })
		c.out = redcon.AppendInt(s.push(c.out, 3, command, name), int64(s.count()))
	}
}

func (c *Session) forwardEvents(ctx context.Context, seen *fleet.View) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-seen.Outdated:
		}
		next := c.s.Fleet.View()
		if c.sendEvents(c.eventsBetween(seen, next)) != nil {
			wire.Abort(c.conn)
			return
		}
		seen = next
	}
}

type event struct{ channel, text string }

// classDash lets path.Match take a dash at the edge of a class, as in [-+]sdown.
var classDash = strings.NewReplacer("[-", `[\-`, "[^-", `[^\-`, "-]", `\-]`)

func (c *Session) sendEvents(events []event) error {
	s := c.events
	s.mu.Lock()
	defer s.mu.Unlock()
	var out []byte
	for _, e := range events {
		if slices.Contains(s.channels, e.channel) {
			out = s.push(out, 3, "message", e.channel, e.text)
		}
		for _, pattern := range s.patterns {
			if matched, _ := path.Match(classDash.Replace(pattern), e.channel); matched {
				out = s.push(out, 4, "pmessage", pattern, e.channel, e.text)
			}
		}
		if len(out) > flushAt {
			if err := c.write(out); err != nil {
				return err
			}
			out = out[:0]
		}
	}
	if len(out) == 0 {
		return nil
	}
	return c.write(out)
}

// eventsBetween words a change as Sentinel would.
func (c *Session) eventsBetween(old, next *fleet.View) (events []event) {
	masterHost, masterPort := c.masterFor(next)
	if old.Origin != next.Origin && next.Origin != "" {
		oldHost, oldPort := c.masterFor(old)
		events = append(events, event{"+switch-master", strings.Join([]string{next.Name, oldHost, oldPort, masterHost, masterPort}, " ")})
	}
	announce := func(kind, name, addr string, channels ...string) {
		host, port := fleet.AddrFor(c.conn, addr)
		if name == "" {
			name = net.JoinHostPort(host, port)
		}
		for _, channel := range channels {
			events = append(events, event{channel, strings.Join([]string{kind, name, host, port, "@", next.Name, masterHost, masterPort}, " ")})
		}
	}
	// Go-redis looks at the replicas again only after +replica-reconf-done.
	for _, addr := range missingFrom(next, old) {
		announce("slave", "", addr, "+sdown", "+replica-reconf-done")
	}
	for _, addr := range missingFrom(old, next) {
		announce("slave", "", addr, "+slave", "-sdown", "+replica-reconf-done")
	}
	for _, peer := range next.Sentinels {
		if !slices.Contains(old.Sentinels, peer) {
			announce("sentinel", peer.RunID, peer.Addr, "+sentinel")
		}
	}
	return events
}

// missingFrom lists the replicas that other offers and view does not.
func missingFrom(view, other *fleet.View) (addrs []string) {
	for _, r := range other.Replicas {
		if _, found := slices.BinarySearchFunc(view.Replicas, r.Addr, func(r fleet.Replica, addr string) int { return strings.Compare(r.Addr, addr) }); !found {
			addrs = append(addrs, r.Addr)
		}
	}
	return addrs
}

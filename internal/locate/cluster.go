package locate

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
	"github.com/rs/zerolog"
)

// Cluster is a Locator for the master of a slot or, with Options.Shard, of the
// shard that had the slot at first.
type Cluster struct {
	*Locator
	log zerolog.Logger
	// shard is nil until one has been picked. table is the node table that it came from.
	shard atomic.Pointer[shard]
	table atomic.Pointer[[]member]
}

// NewCluster returns a Cluster that has asked nobody yet.
func NewCluster(opts Options) *Cluster {
	c := &Cluster{log: zerolog.Nop()}
	question := fmt.Sprintf("asking the cluster for the master of slot %d", opts.Slot)
	if opts.Shard {
		question = "asking the cluster for the shard's master"
	}
	c.Locator = newLocator(opts, question, c.query)
	c.conclude = c.remember
	return c
}

// Recall takes what Memory gave in an earlier run, and where to log. It must precede Master.
func (c *Cluster) Recall(memory string, log zerolog.Logger) {
	c.log = log
	if s := new(shard); json.Unmarshal([]byte(memory), s) == nil && s.Slot == c.opts.Slot && s.Master != "" {
		c.shard.Store(s)
	}
}

// Memory is what a later run needs to know the shard again. It is empty until there is one.
func (c *Cluster) Memory() string {
	s := c.shard.Load()
	if s == nil {
		return ""
	}
	text, _ := json.Marshal(s) // it holds only strings and numbers
	return string(text)
}

// Slots are the shard's ranges as last seen, or empty before it has been found.
func (c *Cluster) Slots() string {
	if s := c.shard.Load(); s != nil {
		return s.Slots.String()
	}
	return ""
}

// Shard is a master with its slots.
type Shard struct {
	Master string
	Slots  Slots
}

// Shards lists those that had slots when Master last answered, in their order.
func (c *Cluster) Shards() (shards []Shard) {
	if table := c.table.Load(); table != nil {
		for _, m := range *table {
			if m.master && len(m.slots) > 0 {
				shards = append(shards, Shard{m.addr(false), m.slots})
			}
		}
	}
	slices.SortFunc(shards, func(a, b Shard) int { return a.Slots[0][0] - b.Slots[0][0] })
	return shards
}

// Confirm asks the node at addr whether it leads the shard right now. A master
// that loses its last slot takes another shard's data faster than Master can tell.
func (c *Cluster) Confirm(ctx context.Context, addr string) error {
	if !c.opts.Shard {
		return nil
	}
	n := &node{addr: addr}
	defer n.disconnect()
	switch a, err := n.ask(ctx, c.opts, c.query); {
	case err != nil:
		return fmt.Errorf("asking %s whether it leads the shard: %w", addr, err)
	case a.gone:
		return ErrShardGone
	case a.self != a.owner:
		return fmt.Errorf("%s is no longer the shard's master", addr)
	}
	return nil
}

func (c *Cluster) query(ctx context.Context, client *redis.Client) (answer, error) {
	members, err := askNodes(ctx, client)
	if err != nil {
		return answer{}, err
	}
	master, err := c.pick(members)
	gone := errors.Is(err, ErrShardGone)
	if err != nil && !gone {
		return answer{}, err
	}
	if gone {
		master.epoch = c.shard.Load().Epoch // a replica shows its master's
	}
	byName := false
	if master.hostname != "" {
		if byName, err = prefersName(ctx, client, members); err != nil {
			return answer{}, err
		}
	}
	a := describe(members, master, byName)
	a.gone = gone
	return a, nil
}

func (c *Cluster) pick(members []member) (member, error) {
	// Other seeds that know none of the shard's nodes are another cluster's.
	if s := c.shard.Load(); c.opts.Shard && s != nil && (slices.Equal(s.Seeds, c.opts.Addrs) || s.knows(members)) {
		return s.find(members)
	}
	if i := slices.IndexFunc(members, func(m member) bool { return m.master && m.slots.has(c.opts.Slot) }); i >= 0 {
		return members[i], nil
	}
	return member{}, fmt.Errorf("it knows no master for slot %d", c.opts.Slot)
}

// remember takes the answer that Master goes by.
func (c *Cluster) remember(a answer) error {
	master := a.members[slices.IndexFunc(a.members, func(m member) bool { return m.id == a.owner })]
	last, now := c.shard.Load(), shardOf(master, a.members)
	if a.gone || last != nil && last.Gone && c.opts.Shard && a.self != a.owner && a.owner == last.Master {
		now = shard{Master: a.owner, Epoch: a.epoch, Gone: true}
	}
	if last != nil && last.Master == now.Master && !now.Gone && a.self != a.owner && len(now.Slots) == 0 {
		now = *last // a bystander may see a deposed master before it sees the heir
	}
	now.Slot, now.Seeds = c.opts.Slot, c.opts.Addrs
	first := c.table.Swap(&a.members) == nil
	c.shard.Store(&now)
	switch {
	case now.Gone:
		return fmt.Errorf("%w; psyncd keeps the last data, and another slot in --upstream picks another shard", ErrShardGone)
	case len(now.Slots) == 0 && (first || len(last.Slots) > 0):
		c.log.Warn().Str("master", a.master).Msg("the shard has no slots left; psyncd stays with it")
	case !c.opts.Shard && last != nil && last.Master != now.Master:
		if heir, err := last.find(a.members); err != nil || heir.id != now.Master {
			c.log.Warn().Int("slot", now.Slot).Str("master", a.master).Stringer("slots", now.Slots).
				Msg("the slot has moved to another shard, whose data will replace the replicas'; a URL that ends in /shard/SLOT stays with its shard")
		}
	}
	return nil
}

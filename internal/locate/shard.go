package locate

import (
	"errors"
	"fmt"
	"slices"
)

// ErrShardGone says that the shard's master has joined another shard.
var ErrShardGone = errors.New("the shard has no slots left, and its master now replicates another shard")

// shard is what tells one shard from the others. Before Redis 7.2 a shard has
// no id, and later ones change theirs, so it goes by its nodes and its slots.
type shard struct {
	// Slot picked it, from among the nodes that Seeds named.
	Slot  int      `json:"slot"`
	Seeds []string `json:"seeds"`
	// Master and Replicas are node ids.
	Master   string   `json:"master"`
	Replicas []string `json:"replicas,omitempty"`
	Epoch    uint64   `json:"epoch"`
	Slots    Slots    `json:"slots,omitempty"`
	Gone     bool     `json:"gone,omitempty"`
}

func shardOf(master member, members []member) shard {
	s := shard{Master: master.id, Epoch: master.epoch, Slots: master.slots}
	for _, m := range members {
		if m.masterID == master.id {
			s.Replicas = append(s.Replicas, m.id)
		}
	}
	return s
}

// knows reports whether a node table has any of the shard's nodes.
func (s *shard) knows(members []member) bool {
	return slices.ContainsFunc(members, func(m member) bool { return m.id == s.Master || slices.Contains(s.Replicas, m.id) })
}

// find returns the shard's master in one node's table. With ErrShardGone it
// returns the last master, which alone can tell that.
func (s *shard) find(members []member) (member, error) {
	var last member
	if i := slices.IndexFunc(members, func(m member) bool { return m.id == s.Master }); i >= 0 {
		last = members[i]
	}
	// One that has joined another shard, and is a master with slots, was promoted there.
	stays := last.master && (!s.Gone || len(last.slots) == 0)
	if stays && len(last.slots) > 0 {
		return last, nil
	}
	if i := slices.IndexFunc(members, func(m member) bool { return s.passedTo(m, last) }); i >= 0 {
		return members[i], nil
	}
	switch {
	case stays:
		return last, nil
	case last.myself:
		return last, ErrShardGone
	}
	return member{}, fmt.Errorf("it knows no master of the shard that slot %d picked, last led by node %.8s", s.Slot, s.Master)
}

// passedTo reports whether m has succeeded the last master. A replica that has
// moved to another shard has none of our slots, and a master that took them by
// resharding has others too.
func (s *shard) passedTo(m, last member) bool {
	switch {
	case !m.master || m.id == s.Master:
		return false
	case slices.Contains(s.Replicas, m.id):
		return m.slots.shared(s.Slots) > 0 || len(m.slots) == 0 && last.masterID == m.id
	}
	// It may have joined and been promoted while we were away.
	return (!last.master || last.failed) && len(m.slots) > 0 && m.slots.shared(s.Slots) == m.slots.count()
}

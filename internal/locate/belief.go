package locate

import (
	"maps"
	"slices"
	"time"
)

// resetAfter outlasts the gossip that corrects a node restarted from an old configuration.
const resetAfter = 10 * time.Second

// claim names a master and the config epoch in which it became one.
type claim struct {
	master string
	epoch  uint64
}

// answer is what one node says.
type answer struct {
	claim
	// For Cluster: the node's own id, the master's, and other nodes worth asking (address to id).
	self, owner string
	peers       map[string]string
	// members is its node table, and gone says that the master has left its shard.
	members []member
	gone    bool
}

// belief is the newest claim so far.
type belief struct {
	seeds []string

	claim
	owner string
	peers map[string]string
	// latest is the newest answer with the claim: the master's own, if that round had it.
	latest answer
	// witnesses are the nodes that have made the claim.
	witnesses map[string]bool
	// doubted is since when the answers have looked like a reset; zero if they do not.
	doubted time.Time
}

// update takes one round's answers, by node. A higher epoch always wins; any
// other change of mind needs a lasting reset.
func (b *belief) update(answers map[string]answer, now time.Time) {
	var best answer
	for _, addr := range slices.Sorted(maps.Keys(answers)) {
		a := answers[addr]
		if best.master == "" || a.epoch > best.epoch || a.epoch == best.epoch && a.master == b.master && best.master != b.master {
			best = a
		}
	}
	switch {
	case best.claim == b.claim:
	case b.master == "" || best.epoch > b.epoch,
		best.epoch == b.epoch && best.owner != "" && best.owner == b.owner: // the same node at a new address
		b.witnesses = map[string]bool{}
	case !b.looksReset(answers, best.claim):
		b.doubted = time.Time{}
		return
	case b.doubted.IsZero():
		b.doubted = now
		return
	case now.Sub(b.doubted) < resetAfter:
		return
	default:
		b.witnesses = map[string]bool{}
	}
	b.claim, b.owner, b.peers, b.doubted = best.claim, best.owner, best.peers, time.Time{}
	b.latest = best
	for addr, a := range answers {
		if a.claim == b.claim {
			if b.witnesses[addr] = true; a.self == b.owner {
				b.latest = a
			}
		}
	}
}

// looksReset reports whether most seeds make the older claim, and a node that
// had made ours has gone back on it. Nodes that merely lag never do that.
func (b *belief) looksReset(answers map[string]answer, older claim) bool {
	votes, retracted := 0, false
	for addr, a := range answers {
		if a.claim != older {
			continue
		}
		if slices.Contains(b.seeds, addr) {
			votes++
		}
		retracted = retracted || b.witnesses[addr]
	}
	return retracted && votes > len(b.seeds)/2
}

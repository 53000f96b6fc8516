package locate

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Besides the seeds and the shard's master, this many of its replicas and this
// many other masters are asked. Asking all would be quadratic in a large cluster.
const (
	maxShardReplicas = 5
	maxOtherMasters  = 2
)

func askNodes(ctx context.Context, c *redis.Client) ([]member, error) {
	// Only CLUSTER NODES has the epochs.
	text, err := c.ClusterNodes(ctx).Result()
	if err != nil {
		return nil, err
	}
	askedHost, _, _ := net.SplitHostPort(c.Options().Addr)
	return parseNodes(text, askedHost)
}

// prefersName reports whether the cluster sends its clients to host names.
func prefersName(ctx context.Context, c *redis.Client, members []member) (bool, error) {
	ranges, err := c.ClusterSlots(ctx).Result() //nolint:staticcheck // deprecated, but what clients route by
	named := map[string]bool{}
	for _, m := range members {
		named[m.addr(true)] = m.hostname != ""
	}
	return slices.ContainsFunc(ranges, func(r redis.ClusterSlot) bool {
		return slices.ContainsFunc(r.Nodes, func(n redis.ClusterNode) bool { return named[n.Addr] })
	}), err
}

func describe(members []member, owner member, byName bool) answer {
	a := answer{claim: claim{owner.addr(byName), owner.epoch}, owner: owner.id, peers: map[string]string{}, members: members}
	replicas, masters := 0, 0
	for _, m := range members {
		if m.myself {
			a.self = m.id
		}
		switch {
		case m.id == owner.id:
		case m.failed:
			continue
		case m.masterID == owner.id && replicas < maxShardReplicas:
			replicas++
		case m.masterID == "-" && masters < maxOtherMasters:
			masters++
		default:
			continue
		}
		a.peers[m.addr(byName)] = m.id
	}
	return a
}

// member is a line of CLUSTER NODES.
type member struct {
	id, masterID           string // masterID is "-" for a master
	ip, hostname, port     string
	epoch                  uint64
	myself, failed, master bool
	slots                  Slots
}

func (m member) addr(byName bool) string {
	if byName && m.hostname != "" {
		return net.JoinHostPort(m.hostname, m.port)
	}
	return net.JoinHostPort(m.ip, m.port)
}

// parseNodes returns the members that have an address, sorted by id so that
// every node's answer leads to the same choice of peers.
func parseNodes(text string, askedHost string) ([]member, error) {
	var members []member
	for line := range strings.Lines(text) {
		// id ip:port[@bus[,hostname[,aux]]] flags master ping pong epoch link slots...
		f := strings.Fields(line)
		if len(f) < 8 {
			return nil, fmt.Errorf("bad line in CLUSTER NODES: %.120q", line)
		}
		flags := strings.Split(f[2], ",")
		endpoint, names, _ := strings.Cut(f[1], ",")
		endpoint, _, _ = strings.Cut(endpoint, "@")
		colon := strings.LastIndexByte(endpoint, ':') // IPv6 comes without brackets
		epoch, err := strconv.ParseUint(f[6], 10, 64)
		if colon < 0 || err != nil {
			return nil, fmt.Errorf("bad line in CLUSTER NODES: %.120q", line)
		}
		m := member{
			id: f[0], masterID: f[3], ip: endpoint[:colon], port: endpoint[colon+1:], epoch: epoch,
			myself: slices.Contains(flags, "myself"),
			failed: slices.Contains(flags, "fail"),
			master: slices.Contains(flags, "master"),
			slots:  parseSlots(f[8:]),
		}
		m.hostname, _, _ = strings.Cut(names, ",")
		if m.ip == "" && m.myself { // a node learns its address only from other nodes
			m.ip = askedHost
		}
		if m.ip != "" && validPort(m.port) && !slices.Contains(flags, "handshake") {
			members = append(members, m)
		}
	}
	slices.SortFunc(members, func(a, b member) int { return strings.Compare(a.id, b.id) })
	return members, nil
}

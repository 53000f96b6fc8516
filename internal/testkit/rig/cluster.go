package rig

import (
	"context"
	"fmt"
	"strconv"
	"strings"
)

const slotCount = 16384

// Cluster is a Redis Cluster whose slots are spread evenly over its shards.
type Cluster struct {
	Shards []Shard
	Nodes  []*Redis
}

// Shard is a master and its replicas, in the roles that they started with.
type Shard struct {
	Master   *Redis
	Replicas []*Redis
	// Tag is a hash tag, with its braces, whose keys live in Slot on this shard.
	Tag  string
	Slot int
}

// StartCluster starts shards masters with that many replicas each, and waits
// until every node knows every slot and replica. Each node gets opts.
func StartCluster(t T, shards, replicas int, opts RedisOptions) *Cluster {
	t.Helper()
	opts.cluster = true
	opts.Config = append([]string{"cluster-enabled yes", "cluster-node-timeout 3000", "cluster-slave-validity-factor 0"}, opts.Config...)
	c := &Cluster{}
	start := func() *Redis {
		node := StartRedisWith(t, opts)
		node.Do("CLUSTER", "SET-CONFIG-EPOCH", len(c.Nodes)+1)
		// Meeting everyone is quicker than gossip.
		for _, peer := range c.Nodes {
			node.Do("CLUSTER", "MEET", "127.0.0.1", peer.Port)
		}
		c.Nodes = append(c.Nodes, node)
		return node
	}
	for i := range shards {
		shard := Shard{Master: start()}
		shard.assign(t, i*slotCount/shards, (i+1)*slotCount/shards)
		id := shard.Master.Do("CLUSTER", "MYID")
		for range replicas {
			replica := start()
			Eventually(t, replica.name+" to know its master", func() error {
				return replica.Client.Do(context.Background(), "CLUSTER", "REPLICATE", id).Err()
			})
			shard.Replicas = append(shard.Replicas, replica)
		}
		c.Shards = append(c.Shards, shard)
	}
	for _, shard := range c.Shards {
		for _, replica := range shard.Replicas {
			replica.WaitLinkUp()
		}
	}
	for _, node := range c.Nodes {
		Eventually(t, node.name+" to know the cluster", func() error { return c.knownTo(node) })
	}
	return c
}

// assign gives the shard the slots in [from, to), and finds a tag among them.
func (s *Shard) assign(t T, from, to int) {
	t.Helper()
	args := []any{"CLUSTER", "ADDSLOTS"}
	for slot := from; slot < to; slot++ {
		args = append(args, slot)
	}
	s.Master.Do(args...)
	for i := 0; s.Tag == "" || s.Slot < from || s.Slot >= to; i++ {
		s.Tag = "{" + strconv.Itoa(i) + "}"
		slot, err := s.Master.Client.ClusterKeySlot(context.Background(), s.Tag).Result()
		must(t, "CLUSTER KEYSLOT", err)
		s.Slot = int(slot)
	}
}

func (c *Cluster) knownTo(node *Redis) error {
	ctx := context.Background()
	info, err := node.Client.ClusterInfo(ctx).Result()
	if err != nil {
		return err
	}
	if state := parseInfo(info)["cluster_state"]; state != "ok" {
		return fmt.Errorf("its state is %s", state)
	}
	table, err := node.Client.ClusterNodes(ctx).Result()
	if err != nil {
		return err
	}
	if strings.Count(table, "master") != len(c.Shards) || strings.Count(table, "slave") != len(c.Nodes)-len(c.Shards) {
		return fmt.Errorf("its nodes are\n%s", table)
	}
	return nil
}

// URL is psyncd's --upstream for the shard that owns a slot, without credentials.
func (c *Cluster) URL(slot int) string { return locatorURL("cluster", c.Nodes, strconv.Itoa(slot)) }

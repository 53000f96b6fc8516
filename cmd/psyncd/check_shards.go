package main

import (
	"fmt"
	"strings"

	"github.com/psyncd/psyncd/internal/locate"
	"github.com/psyncd/psyncd/proxy"
)

var _ proxy.ShardLocator = (*locate.Cluster)(nil)

// printShards shows the slots of a Cluster upstream, and the URL of each shard.
func printShards(w *wiring) {
	cluster, ok := w.locator.(*locate.Cluster)
	if !ok {
		return
	}
	fmt.Println("slots:", cluster.Slots())
	if !w.Upstream.Shard {
		printWarnings([]string{"this URL follows its slot, so moving that slot replaces every replica's data; a URL below stays with its shard"})
	}
	fmt.Println("shards, each of which needs a psyncd of its own:")
	upstream := w.Upstream
	for _, shard := range cluster.Shards() {
		upstream.Shard, upstream.Slot = true, shard.Slots[0][0]
		url := upstream.String()
		if w.Access.UpstreamTLS != nil {
			url = strings.Replace(url, "redis", "rediss", 1)
		}
		fmt.Printf("  %s  master %s, slots %s\n", url, shard.Master, shard.Slots)
	}
}

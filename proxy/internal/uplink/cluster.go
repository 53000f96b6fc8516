package uplink

import (
	"context"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

const shardNote = "shard"

// ShardLocator is a Locator that knows a Cluster's shards apart.
type ShardLocator interface {
	// Recall takes the Memory of an earlier run, which may be empty, and where to log.
	Recall(memory string, log zerolog.Logger)
	Memory() string
	// Confirm returns an error unless the node at addr leads the shard right now.
	Confirm(ctx context.Context, addr string) error
	// Slots describes the shard's slots.
	Slots() string
}

func (t *Target) recallShard() {
	if shard, ok := t.locator.(ShardLocator); ok {
		shard.Recall(t.store.Note(shardNote), t.log)
	}
}

// KeepShard saves what the Locator knows of its shard, until ctx ends. It runs
// apart from Run, so that no failover waits for the disk.
func (t *Target) KeepShard(ctx context.Context) {
	shard, more := t.locator.(ShardLocator)
	for more {
		more = wait.Pause(ctx, locateEvery/5, nil)
		if memory := shard.Memory(); memory != "" {
			_ = t.store.SetNote(shardNote, memory) // the store logs its failures and writes the note later
		}
	}
}

// Slots describes the slots of the shard, if it is one that we follow.
func (t *Target) Slots() string {
	if shard, ok := t.locator.(ShardLocator); ok {
		return shard.Slots()
	}
	return ""
}

// confirm keeps the link from a node that has left the shard, unless REPLICAOF chose it.
func (t *Target) confirm(ctx context.Context, addr string) error {
	shard, ok := t.locator.(ShardLocator)
	if !ok {
		return nil
	}
	t.changeMu.Lock()
	chosen := t.override.Addr == addr
	t.changeMu.Unlock()
	if chosen {
		return nil
	}
	return shard.Confirm(ctx, addr)
}

// AckBlocksResharding is what --ack replicas:N means for a Valkey Cluster.
const AckBlocksResharding = "Valkey awaits psyncd's ACK for each CLUSTER SETSLOT, so with --ack replicas:N " +
	"resharding fails with NOREPLICAS while fewer than N replicas are online"

// checkCluster precedes PSYNC.
func (l *Link) checkCluster(ctx context.Context, u *remote.Conn) error {
	if l.cfg.AckReplicas > 0 && u.Info.Cluster && u.Info.Valkey != "" {
		l.warnOnce(AckBlocksResharding)
	}
	return l.Target.confirm(ctx, u.Addr)
}

// screen precedes the append of units. It returns what may go straight to the
// sockets of caught-up replicas: nothing, if some of them must stop within it.
func (l *Link) screen(units []byte, end replstream.Offset, scanner *replstream.Scanner) []byte {
	news := scanner.TakeCluster()
	l.Barriers.Arriving(news, end)
	if n := l.cfg.AckReplicas; news.SetSlot && n > 0 && time.Since(l.warnedOfAck) > repeatLogEvery && l.Replicas.Acknowledged(n) == 0 {
		l.warnedOfAck = time.Now()
		l.Journal.Log.Warn().Int("replicas_needed", n).Msg("resharding is blocked: " + AckBlocksResharding)
	}
	if news.Barriers > 0 {
		return nil
	}
	return units
}

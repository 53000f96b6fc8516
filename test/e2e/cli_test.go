package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func (c *relayChain) cli(args ...string) rig.Result {
	c.t.Helper()
	return rig.Exec(c.t, rig.Tool(c.t, "cli"), rig.CLIArgs(c.relay.Addr, args...)...)
}

func TestCLIBackupIsCurrentOrFails(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	// Twice, since the limit on refreshes must not make a backup stale.
	for range 2 {
		c.origin.Churn(relayMiB)
		path := filepath.Join(t.TempDir(), "backup.rdb")
		if result := c.cli("--rdb", path); result.Code != 0 {
			t.Fatalf("redis-cli --rdb: %+v", result)
		}
		restored := rig.StartRedisWith(t, rig.RedisOptions{Dump: path})
		relayWant(t, "the backup's digest", restored.Digest(), c.origin.Digest())
	}

	c.uplink.Sever()
	c.origin.Churn(1000)
	path := filepath.Join(t.TempDir(), "stale.rdb")
	result := c.cli("--rdb", path)
	if _, err := os.Stat(path); result.Code == 0 || err == nil {
		t.Errorf("a backup without the origin: %+v, file: %v", result, err)
	}
	relayWantText(t, "the refusal", result.Output(), "ERR")
}

func TestCLIReplicaModeShowsTheLiveStream(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t).serve()
	c.origin.Do("SET", "past", "old news")
	c.converge()

	cli := rig.Spawn(t, rig.Tool(t, "cli"), rig.CLIArgs(c.relay.Addr, "--slave")...)
	cli.WaitLog("Logging commands from")
	rig.Until(t, "redis-cli to print a write", func() bool {
		c.origin.Do("SET", "live", strings.Repeat("x", 1000)) // enough to flush its output in time
		return len(cli.Grep(`"live"`)) > 0
	})
	relayWant(t, "lines from the past", len(cli.Grep("old news")), 0)
	// An older redis-cli cannot say that it wants no snapshot.
	if c.origin.Version.AtLeast(7, 0) {
		relayWant(t, "the origin's sync_full", c.origin.Syncs().Full, 1)
	}
}

func TestCLIAndGoRedisSeeAReplica(t *testing.T) {
	t.Parallel()
	c := newRelayChain(t, withoutPings).serve()
	first, second := c.join(), c.join()
	c.origin.Churn(1000)
	c.converge()
	at := c.origin.Position()
	offset := strconv.FormatInt(at.Offset, 10)
	c.relay.WaitStatus("both ACKs", func(s status.Status) bool {
		return len(s.Replicas) == 2 && s.Replicas[0].Acked == at.Offset && s.Replicas[1].Acked == at.Offset
	})
	host, port, err := net.SplitHostPort(c.uplink.Addr)
	relayMust(t, err)

	for _, protocol := range []int{2, 3} {
		client := rig.Client(t, &redis.Options{Addr: c.relay.Addr, Protocol: protocol})
		relayWant(t, "PING", client.Ping(t.Context()).Val(), "PONG")

		info, err := rig.ReadInfo(client)
		relayMust(t, err)
		for key, want := range map[string]string{
			"role": "slave", "slave_priority": "0", "master_host": host, "master_port": port,
			"master_link_status": "up", "master_sync_in_progress": "0", "connected_slaves": "2",
			"master_replid": at.ID, "master_repl_offset": offset, "slave_repl_offset": offset,
			"repl_backlog_active": "1", "sync_full": "2", "sync_partial_ok": "0",
		} {
			relayWant(t, "INFO "+key, info[key], want)
		}
		relayWant(t, "the backlog's end", info.Int("repl_backlog_first_byte_offset")+info.Int("repl_backlog_histlen")-1, at.Offset)
		for _, replica := range []*rig.Redis{first, second} {
			relayWantText(t, "INFO slaveN", info["slave0"]+" "+info["slave1"],
				fmt.Sprintf("ip=127.0.0.1,port=%d,state=online,offset=%s,lag=", replica.Port, offset))
		}

		role, err := client.Do(t.Context(), "ROLE").Slice()
		relayMust(t, err)
		if want := []any{"slave", host, info.Int("master_port"), "connected", at.Offset}; !reflect.DeepEqual(role, want) {
			t.Errorf("ROLE: got %v, want %v", role, want)
		}
		relayWantText(t, "SET", fmt.Sprint(client.Set(t.Context(), "k", "v", 0).Err()), "ERR", "replicas")
		relayWant(t, "PING after an error", client.Ping(t.Context()).Val(), "PONG")
	}

	relayWant(t, "redis-cli PING", c.cli("PING").Stdout, "PONG\n")
	relayWant(t, "redis-cli ROLE", c.cli("ROLE").Stdout, "slave\n"+host+"\n"+port+"\nconnected\n"+offset+"\n")
	relayWantText(t, "redis-cli INFO", c.cli("INFO", "replication").Stdout, "# Replication\r\nrole:slave\r\n")
	relayWantText(t, "redis-cli GET", c.cli("GET", "first").Output(), "ERR", "replicas")

	c.uplink.Sever()
	c.relay.WaitLinkDown()
	relayWant(t, "master_link_status", c.relay.Info()["master_link_status"], "down")
}

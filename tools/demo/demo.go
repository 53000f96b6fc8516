package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

const (
	originBacklog = 1 << 20 // Redis's default
	missed        = 32 * originBacklog
	keys          = 10000
)

type demo struct {
	t     rig.T
	out   io.Writer
	steps int

	origin   *rig.Redis
	relay    *rig.Psyncd
	replicas []*rig.Redis
	readAddr string
	cable    *rig.Link // between psyncd and the last replica
}

func (d *demo) step(format string, args ...any) {
	d.steps++
	fmt.Fprintf(d.out, "\n%d. %s\n", d.steps, fmt.Sprintf(format, args...))
}

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.out, "   "+format+"\n", args...) }

func (d *demo) start() {
	d.step("Start an origin, psyncd and three replicas")
	d.origin = rig.StartRedis(d.t, "repl-backlog-size "+strconv.Itoa(originBacklog))
	d.say("origin     %s  %s with a backlog of %s", d.origin.Addr, d.origin.Version, mib(originBacklog))
	d.readAddr = rig.Addr(d.t)
	d.relay = rig.StartPsyncdWith(d.t, rig.PsyncdOptions{
		Upstream: d.origin.Addr, ClientListen: true, Flags: []string{"--snapshot-from", "replicas,origin", "--read-listen", d.readAddr},
	})
	d.relay.WaitLinkUp()
	d.say("psyncd     %s  applications: %s, reads: %s, status: %s", d.relay.Addr, d.relay.ClientAddr, d.readAddr, d.relay.URL)
	d.cable = rig.NewLink(d.t, d.relay.Addr)
	for i, master := range []string{d.relay.Addr, d.relay.Addr, d.cable.Addr} {
		replica := rig.StartReplica(d.t, master)
		replica.WaitLinkUp()
		d.replicas = append(d.replicas, replica)
		d.say("replica %d  %s  synced from psyncd", i+1, replica.Addr)
	}
}

func (d *demo) write() {
	d.step("Write %d keys through psyncd's port for applications", keys)
	ctx := context.Background()
	pipe := rig.Client(d.t, rig.ClientOptions(d.relay.ClientAddr)).Pipeline()
	for i := range keys {
		pipe.Set(ctx, "user:"+strconv.Itoa(i), "name "+strconv.Itoa(i), 0)
	}
	if _, err := pipe.Exec(ctx); err != nil {
		d.t.Fatalf("writing through psyncd: %v", err)
	}
	rig.Converged(d.t, d.origin, rig.Nodes(d.replicas, d.relay)...)
	d.say("GET user:42 on replica 3: %q", d.replicas[2].Do("GET", "user:42"))
}

func (d *demo) cutOff() {
	d.step("Cut off replica 3, and write %d times what the origin's backlog holds", missed/originBacklog)
	d.cable.Sever()
	d.replicas[2].WaitLinkDown()
	d.origin.Churn(missed)
	rig.Converged(d.t, d.origin, d.relay, d.replicas[0], d.replicas[1])

	info, at := d.origin.Info(), d.replicas[2].Offset()
	d.say("replica 3 stopped at offset %d, %s behind", at, mib(info.Int("master_repl_offset")-at))
	d.say("the origin's backlog starts at %d: it would need a full sync", info.Int("repl_backlog_first_byte_offset"))
	d.say("psyncd's backlog starts at %d", d.relay.Info().Int("repl_backlog_first_byte_offset"))
}

func (d *demo) resume() {
	d.step("Reconnect replica 3")
	before := d.relay.Syncs()
	d.cable.Heal()
	rig.Converged(d.t, d.origin, rig.Nodes(d.replicas, d.relay)...)
	if after := d.relay.Syncs(); after.Full != before.Full || after.Partial == before.Partial {
		d.t.Fatalf("replica 3 did not resume: psyncd's syncs went from %+v to %+v", before, after)
	}
	for _, decision := range d.relay.Status().Decisions {
		if decision.Side == status.SideDownstream && decision.Kind == status.KindPartial {
			d.say("psyncd:    %s", decision.Detail)
		}
	}
	_, verdict, _ := strings.Cut(d.replicas[2].WaitLog("Successful partial resynchronization"), " * ")
	d.say("replica 3: %s", verdict)
}

func (d *demo) compare() {
	d.step("Compare")
	d.say("%-10s %-10s %s", "", "offset", "DEBUG DIGEST")
	d.say("%-10s %-10d %s", "origin", d.origin.Offset(), d.origin.Digest())
	for i, replica := range d.replicas {
		d.say("replica %d  %-10d %s", i+1, replica.Offset(), replica.Digest())
	}
	origin, relay := d.origin.Syncs(), d.relay.Syncs()
	fmt.Fprintln(d.out)
	d.say("origin: sync_full:%d", origin.Full)
	d.say("psyncd: sync_full:%d sync_partial_ok:%d", relay.Full, relay.Partial)
	if origin.Full != 1 {
		d.t.Fatalf("the origin should have served one full sync")
	}
	d.say("All data is equal, and the origin forked once.")
}

// linger keeps a trickle of writes going, so that there is something to watch.
func (d *demo) linger(ctx context.Context) {
	rig.StartLoadWith(d.t, d.origin.ClientOptions(), rig.LoadOptions{
		Batch: func(*rand.Rand) [][]any { return [][]any{{"INCR", "ticks"}} },
		Pause: 100 * time.Millisecond,
	})
	cli := func(addr string) string { return "redis-cli " + strings.Join(rig.CLIArgs(addr), " ") }
	d.step("Look around; Ctrl-C ends it")
	d.say("%s SET greeting hello", cli(d.relay.ClientAddr))
	d.say("%s GET greeting", cli(d.readAddr))
	d.say("%s INFO replication", cli(d.relay.Addr))
	d.say("status page: %s/", d.relay.URL)
	d.say("metrics:     %s/metrics", d.relay.URL)
	d.say("log:         %s", d.relay.LogPath())
	d.say("store:       %s", d.relay.Dir)
	<-ctx.Done()
}

func mib(bytes int64) string { return fmt.Sprintf("%d MiB", bytes>>20) }

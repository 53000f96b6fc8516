package e2e

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// sentinelApp is an application that reads and writes through an unchanged
// client. Each function returns the address of the server that was used.
type sentinelApp struct{ read, write func() (string, error) }

// scriptedApp runs one of testdata/clients under the first interpreter that has its library.
func scriptedApp(t *testing.T, script, sentinelAddr string, probe []string, interpreters ...string) sentinelApp {
	t.Helper()
	for _, interpreter := range interpreters {
		if exec.Command(interpreter, probe...).Run() != nil {
			continue
		}
		_, port, _ := strings.Cut(sentinelAddr, ":")
		cmd := exec.Command(interpreter, "testdata/clients/"+script, port, "mymaster", "look")
		cmd.Stderr = os.Stderr
		stdin, _ := cmd.StdinPipe()
		stdout, _ := cmd.StdoutPipe()
		rig.Adopt(t, cmd)
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
		lines := bufio.NewReader(stdout)
		ask := func(what string) func() (string, error) {
			return func() (string, error) {
				_, _ = fmt.Fprintln(stdin, what)
				line, err := lines.ReadString('\n')
				if err != nil {
					return "", rig.Final(err)
				}
				return "127.0.0.1:" + strings.TrimSpace(line), nil
			}
		}
		return sentinelApp{ask("read"), ask("write")}
	}
	t.Fatalf("no interpreter can run %s; run scripts/need redis-py redis-rb", script)
	return sentinelApp{}
}

func goRedisApps(t *testing.T, sentinelAddr string) (plain, routing sentinelApp) {
	ctx := context.Background()
	options := func(replicaOnly bool) *redis.FailoverOptions {
		return &redis.FailoverOptions{
			MasterName: "mymaster", SentinelAddrs: []string{sentinelAddr}, SentinelUsername: "app", SentinelPassword: "look", ReplicaOnly: replicaOnly,
		}
	}
	// This one asks Sentinel only when it connects, while the cluster client follows its events.
	short := options(true)
	short.ConnMaxLifetime = 1
	master, replica, cluster := redis.NewFailoverClient(options(false)), redis.NewFailoverClient(short), redis.NewFailoverClusterClient(options(true))
	t.Cleanup(func() { _, _, _ = master.Close(), replica.Close(), cluster.Close() })
	viaCluster := func(pick func(context.Context, string) (*redis.Client, error)) func() (string, error) {
		return func() (string, error) {
			node, err := pick(ctx, "k")
			if err != nil {
				return "", err
			}
			return answeredBy(node)
		}
	}
	return sentinelApp{
		read: func() (string, error) { return answeredBy(replica) },
		write: func() (string, error) {
			if err := master.Incr(ctx, "go-redis").Err(); err != nil {
				return "", err
			}
			return answeredBy(master)
		},
	}, sentinelApp{viaCluster(cluster.SlaveForKey), viaCluster(cluster.MasterForKey)}
}

func TestSentinelClientsFollowAFailoverAndAReplicaThatFallsBehind(t *testing.T) {
	t.Parallel()
	needRedis6(t)
	ctx, origin := context.Background(), rig.StartRedis(t)
	heir := rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: origin.Addr})
	tier := startReadTierWith(t, rig.PsyncdOptions{
		Upstream: origin.Addr, Password: "boss", Flags: []string{"--requirepass", "boss", "--user", "app:monitor:look"},
	})
	cable := rig.NewLink(t, tier.Addr)
	good, slow := rig.StartReplica(t, tier.Addr, "masterauth boss"), rig.StartReplica(t, cable.Addr, "masterauth boss")
	tier.waitOffers(good, slow)
	tier.waitMaster("mymaster", origin)

	apps := map[string]sentinelApp{
		"redis-py": scriptedApp(t, "sentinel.py", tier.sentinelAddr, []string{"-c", "import redis.sentinel"}, "/usr/bin/python3", "python3"),
		"redis-rb": scriptedApp(t, "sentinel.rb", tier.sentinelAddr, []string{"-e", "require 'redis'"}, "/usr/bin/ruby", "ruby"),
	}
	apps["go-redis"], apps["go-redis cluster"] = goRedisApps(t, tier.sentinelAddr)
	wantUse := func(master *rig.Redis, replicas ...*rig.Redis) {
		t.Helper()
		for name, app := range apps {
			rig.Eventually(t, name+" to use the right servers", func() error {
				if addr, err := app.write(); err != nil || addr != master.Addr {
					return fmt.Errorf("it wrote to %s: %w", addr, err)
				}
				used := map[string]bool{}
				for range 12 {
					addr, err := app.read()
					if err != nil {
						return err
					}
					used[addr] = true
				}
				for _, replica := range replicas {
					if !used[replica.Addr] || len(used) != len(replicas) {
						return fmt.Errorf("it read from %v", used)
					}
				}
				return nil
			})
		}
	}
	// Lettuce subscribes to everything or to names, node-redis to classes, and ioredis to +switch-master.
	events := tier.sentinel.PSubscribe(ctx, "[-+]sdown", "+switch-*")
	defer events.Close()
	wantEvent := func(channel, text string) {
		t.Helper()
		ctx, cancel := context.WithTimeout(ctx, rig.Patience)
		defer cancel()
		for {
			select {
			case message := <-events.Channel():
				if message.Channel == channel && message.Payload == text {
					return
				}
			case <-ctx.Done():
				t.Fatalf("no event %s %s", channel, text)
			}
		}
	}
	wantUse(origin, good, slow)

	cable.Slow(2000)
	origin.Churn(1 << 20)
	aboutSlow := fmt.Sprintf("slave %s 127.0.0.1 %d @ mymaster 127.0.0.1 %d", slow.Addr, slow.Port, origin.Port)
	wantEvent("+sdown", aboutSlow)
	wantUse(origin, good)
	cable.Heal()
	wantEvent("-sdown", aboutSlow)
	wantUse(origin, good, slow)

	rig.Converged(t, origin, heir, good, slow)
	held := tier.reader()
	if _, err := answeredBy(held); err != nil {
		t.Fatal(err)
	}
	origin.Kill()
	heir.Promote()
	tier.Do("REPLICAOF", "127.0.0.1", heir.Port)
	wantEvent("+switch-master", fmt.Sprintf("mymaster 127.0.0.1 %d 127.0.0.1 %d", origin.Port, heir.Port))
	wantUse(heir, good, slow)
	rig.Converged(t, heir, good, slow)
	tier.WaitStatus("both replicas to be back", func(s status.Status) bool { return len(s.Replicas) == 2 })
	if _, err := answeredBy(held); err != nil {
		t.Errorf("the failover cost a reader its connection: %v; %+v", err, tier.Status().Reads.Left)
	}
}

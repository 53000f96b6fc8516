package rig

import (
	"context"
	"fmt"
	"net"
	"strings"

	"github.com/redis/go-redis/v9"
)

// MasterName is the name under which the rig's Sentinels know their master.
const MasterName = "origin"

// Sentinels watch one master.
type Sentinels struct {
	Nodes []*Redis

	t T
}

// StartSentinels starts n Sentinels with a majority as quorum, and waits until
// they know each other and the master's present replicas. They look for more
// only every ten seconds, so start the replicas first. The lines go into each sentinel.conf.
func StartSentinels(t T, master *Redis, n int, config ...string) *Sentinels {
	t.Helper()
	lines := []string{
		fmt.Sprintf("sentinel monitor %s 127.0.0.1 %d %d", MasterName, master.Port, n/2+1),
		"sentinel down-after-milliseconds " + MasterName + " 3000",
		"sentinel failover-timeout " + MasterName + " 10000",
	}
	if master.opts.Password != "" {
		lines = append(lines, "sentinel auth-pass "+MasterName+" "+master.opts.Password)
	}
	if master.opts.User != "" {
		lines = append(lines, "sentinel auth-user "+MasterName+" "+master.opts.User)
	}
	s := &Sentinels{t: t}
	replicas := int(master.Info().Int("connected_slaves"))
	for range n {
		s.Nodes = append(s.Nodes, StartRedisWith(t, RedisOptions{Config: append(lines, config...), TLS: master.opts.TLS, sentinel: true}))
	}
	s.waitFor("num-other-sentinels", n-1)
	s.WaitReplicas(replicas)
	return s
}

// WaitReplicas waits until every running Sentinel knows at least n replicas, psyncd included.
func (s *Sentinels) WaitReplicas(n int) {
	s.t.Helper()
	s.waitFor("num-slaves", n)
}

func (s *Sentinels) waitFor(field string, least int) {
	s.t.Helper()
	s.each(fmt.Sprintf("%s %d", field, least), func(master Info) error {
		if master.Int(field) < int64(least) {
			return fmt.Errorf("it is %s", master[field])
		}
		return nil
	})
}

// WaitMaster waits until every running Sentinel names this master.
func (s *Sentinels) WaitMaster(addr string) {
	s.t.Helper()
	s.each("master "+addr, func(master Info) error {
		if got := net.JoinHostPort(master["ip"], master["port"]); got != addr {
			return fmt.Errorf("it is %s", got)
		}
		return nil
	})
}

// each waits until check accepts each running Sentinel's reply to SENTINEL MASTER.
func (s *Sentinels) each(what string, check func(master Info) error) {
	s.t.Helper()
	for _, node := range s.Nodes {
		if !node.Running() {
			continue
		}
		Eventually(s.t, what+" on Sentinel "+node.Addr, func() error {
			cmd := redis.NewMapStringStringCmd(context.Background(), "SENTINEL", "MASTER", MasterName)
			if err := node.Client.Process(context.Background(), cmd); err != nil {
				return err
			}
			return check(cmd.Val())
		})
	}
}

// URL is psyncd's --upstream for these Sentinels, without credentials.
func (s *Sentinels) URL() string { return locatorURL("sentinel", s.Nodes, MasterName) }

func locatorURL(kind string, nodes []*Redis, path string) string {
	scheme := "redis"
	if nodes[0].opts.TLS != nil {
		scheme = "rediss"
	}
	return scheme + "+" + kind + "://" + strings.Join(Addrs(nodes), ",") + "/" + path
}

// Addrs lists the servers' addresses.
func Addrs(servers []*Redis) []string {
	addrs := make([]string, len(servers))
	for i, server := range servers {
		addrs[i] = server.Addr
	}
	return addrs
}

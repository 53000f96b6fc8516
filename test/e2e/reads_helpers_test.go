package e2e

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

// readTier is a psyncd with both listeners for readers.
type readTier struct {
	*rig.Psyncd
	t                      *testing.T
	sentinelAddr, readAddr string
	sentinel               *redis.SentinelClient
}

func startReadTier(t *testing.T, upstream string, flags ...string) *readTier {
	t.Helper()
	return startReadTierWith(t, rig.PsyncdOptions{Upstream: upstream, Flags: flags})
}

func startReadTierWith(t *testing.T, opts rig.PsyncdOptions) *readTier {
	t.Helper()
	r := &readTier{t: t, sentinelAddr: rig.Addr(t), readAddr: rig.Addr(t)}
	opts.Flags = append([]string{"--sentinel-listen", r.sentinelAddr, "--read-listen", r.readAddr}, opts.Flags...)
	r.Psyncd = rig.StartPsyncdWith(t, opts)
	client := r.ClientOptions()
	client.Addr, client.MaxRetries = r.sentinelAddr, 2
	r.sentinel = redis.NewSentinelClient(client)
	t.Cleanup(func() { _ = r.sentinel.Close() })
	return r
}

// offers is nil if the Sentinel listener names exactly these replicas.
func (r *readTier) offers(replicas ...*rig.Redis) error {
	rows, err := r.sentinel.Replicas(context.Background(), r.Status().Reads.Name).Result()
	var got []string
	for _, row := range rows {
		got = append(got, net.JoinHostPort(row["ip"], row["port"]))
	}
	if want := slices.Sorted(slices.Values(rig.Addrs(replicas))); err == nil && !slices.Equal(got, want) {
		return fmt.Errorf("it offers %v, not %v: %+v", got, want, r.Status().Reads)
	}
	return err
}

func (r *readTier) waitOffers(replicas ...*rig.Redis) {
	r.t.Helper()
	rig.Eventually(r.t, "the offer", func() error { return r.offers(replicas...) })
}

func (r *readTier) waitReason(addr, reason string) {
	r.t.Helper()
	r.WaitStatus(addr+" to be "+reason, func(s status.Status) bool {
		return slices.ContainsFunc(s.Reads.Replicas, func(o status.Offer) bool { return o.Addr == addr && o.Reason == reason })
	})
}

func (r *readTier) waitMaster(name string, master *rig.Redis) {
	r.t.Helper()
	rig.Eventually(r.t, "the master's address", func() error {
		addr, err := r.sentinel.GetMasterAddrByName(context.Background(), name).Result()
		if err == nil && strings.Join(addr, ":") != master.Addr {
			return fmt.Errorf("it is %v", addr)
		}
		return err
	})
}

// reader is one connection to the read listener, which is never made again.
func (r *readTier) reader() *redis.Conn {
	conn := rig.Client(r.t, rig.ClientOptions(r.readAddr)).Conn()
	r.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// answeredBy is the address of the server behind a client.
func answeredBy(client redis.Cmdable) (string, error) {
	config, err := client.ConfigGet(context.Background(), "port").Result()
	return "127.0.0.1:" + config["port"], err
}

func wantAnsweredBy(t *testing.T, client redis.Cmdable, server *rig.Redis) {
	t.Helper()
	if addr, err := answeredBy(client); err != nil || addr != server.Addr {
		t.Fatalf("answered by %s with error %v, want %s", addr, err, server.Addr)
	}
}

func waitHungUp(t *testing.T, conn *redis.Conn) {
	t.Helper()
	rig.Until(t, "the connection to be closed", func() bool { return conn.Ping(context.Background()).Err() != nil })
}

func wantErrorWith(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("error %v, want one with %q", err, text)
	}
}

package e2e

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestReadsLeaveAReplicaThatFallsBehindAndComeBack(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	tier := startReadTier(t, origin.Addr)
	cable := rig.NewLink(t, tier.Addr)
	good, slow := rig.StartReplica(t, tier.Addr), rig.StartReplica(t, cable.Addr)
	tier.waitOffers(good, slow)
	held := map[string][]*redis.Conn{}
	for range 6 {
		conn := tier.reader()
		addr, err := answeredBy(conn)
		if err != nil {
			t.Fatal(err)
		}
		held[addr] = append(held[addr], conn)
	}
	if len(held[good.Addr]) != 3 || len(held[slow.Addr]) != 3 {
		t.Fatalf("the connections are spread as %v", held)
	}

	// Its link stays up and it keeps acknowledging, so the usual health checks pass.
	cable.Slow(2000)
	origin.Churn(1 << 20)
	tier.waitReason(slow.Addr, status.OfferStale)
	for i := range 3 {
		waitHungUp(t, held[slow.Addr][i])
		wantAnsweredBy(t, held[good.Addr][i], good)
		wantAnsweredBy(t, tier.reader(), good)
	}
	if left := tier.Status().Reads.Left; len(left) != 1 || left[0].Addr != slow.Addr || left[0].Reason != status.OfferStale {
		t.Errorf("lately left: %+v", left)
	}

	cable.Heal()
	tier.waitOffers(good, slow)
	for range 3 {
		wantAnsweredBy(t, tier.reader(), slow)
	}
	good.Kill()
	slow.Kill()
	tier.WaitStatus("all to be gone", func(s status.Status) bool { return !s.Reads.DesertedSince.IsZero() && s.Reads.Offered == 0 })
	wantErrorWith(t, tier.reader().Ping(context.Background()).Err(), "no current replica")
}

func TestAnOutageEndsReadsOnlyWithMaxStale(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	cable := rig.NewLink(t, origin.Addr)
	lenient, strict := startReadTier(t, cable.Addr), startReadTier(t, cable.Addr, "--max-stale", "3s")
	kept, dropped := rig.StartReplica(t, lenient.Addr), rig.StartReplica(t, strict.Addr)
	lenient.waitOffers(kept)
	strict.waitOffers(dropped)
	conn := lenient.reader()
	wantAnsweredBy(t, conn, kept)

	cable.Sever()
	origin.Do("SET", "k", "v")
	strict.waitOffers()
	lenient.WaitStatus("a long outage", func(s status.Status) bool { return s.Staleness > 7 })
	// Nor may the leap at its end cost the readers their connections.
	cable.Heal()
	rig.Converged(t, origin, kept, dropped)
	strict.waitOffers(dropped)
	wantAnsweredBy(t, conn, kept)

	cable.Sever()
	lenient.Restart()
	if got := lenient.Status().Reads.Origin; got != cable.Addr {
		t.Errorf("after a restart without the origin, the master is %q", got)
	}
}

func TestATightBoundGoesByMoreThanACKs(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	tier := startReadTier(t, origin.Addr, "--max-stale", "2s")
	replica := rig.StartReplica(t, tier.Addr)
	rig.StartLoad(t, origin, rig.Counters)
	tier.WaitStatus("the replica to be known as newer than its last ACK", func(s status.Status) bool {
		return s.Reads.Offered == 1 && len(s.Replicas) == 1 && s.Reads.Replicas[0].Behind < s.Replicas[0].Staleness-0.4
	})
	replica.Freeze()
	tier.waitOffers()
}

func TestDrainOutlastsRestartsAndFallsBackToTheOrigin(t *testing.T) {
	t.Parallel()
	ctx, origin := context.Background(), rig.StartRedis(t)
	tier := startReadTier(t, origin.Addr, "--read-fallback", "origin")
	replica := rig.StartReplica(t, tier.Addr)
	tier.waitOffers(replica)
	conn := tier.reader()
	wantAnsweredBy(t, conn, replica)
	wantErrorWith(t, tier.Client.Do(ctx, "PSYNCD", "DRAIN", "6379").Err(), "want HOST:PORT")
	wantErrorWith(t, tier.Client.Do(ctx, "PSYNCD", "DRAIN", rig.Addr(t)).Err(), "no replica is known")

	tier.Do("PSYNCD", "DRAIN", fmt.Sprint("localhost:", replica.Port))
	if err := tier.offers(); err != nil {
		t.Fatal(err)
	}
	waitHungUp(t, conn)
	tier.Kill()
	tier.Start()
	tier.WaitStatus("the replica to be back", func(s status.Status) bool { return len(s.Replicas) == 1 && !s.Replicas[0].LastAck.IsZero() })
	tier.waitReason(replica.Addr, status.OfferDrained)
	conn = tier.reader()
	wantAnsweredBy(t, conn, origin)

	tier.Do("PSYNCD", "UNDRAIN", replica.Addr)
	waitHungUp(t, conn)
	wantAnsweredBy(t, tier.reader(), replica)
	tier.Restart()
	tier.waitOffers(replica)
}

func TestTheReadListenerSkipsAReplicaThatRefuses(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	tier := startReadTier(t, origin.Addr)
	good, full := rig.StartReplica(t, tier.Addr), rig.StartReplica(t, tier.Addr)
	closedPort := rig.Port(t)
	rig.StartReplica(t, tier.Addr, fmt.Sprint("slave-announce-port ", closedPort))
	tier.WaitStatus("all to be offered", func(s status.Status) bool { return s.Reads.Offered == 3 })
	full.Do("CONFIG", "SET", "maxclients", "1")
	for range 6 {
		wantAnsweredBy(t, tier.reader(), good)
	}
	tier.Do("PSYNCD", "DRAIN", good.Addr)
	wantErrorWith(t, tier.reader().Ping(context.Background()).Err(), "no current replica takes")
}

func TestTheReadListenerDoesNotDialItself(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	tier := startReadTier(t, origin.Addr)
	_, port, _ := net.SplitHostPort(tier.readAddr)
	rig.StartReplica(t, tier.Addr, "slave-announce-port "+port)
	tier.WaitStatus("the replica to be offered", func(s status.Status) bool { return s.Reads.Offered == 1 })
	_, err := answeredBy(tier.reader())
	wantErrorWith(t, err, "--read-listen itself")
	rig.Holds(t, time.Second, "no chain of connections", func() error {
		if n := tier.Status().Counters.Rejected["no_replica"]; n > 50 {
			return fmt.Errorf("%d were rejected", n)
		}
		return nil
	})
}

func TestTheReadListenerPassesEveryByte(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	tier := startReadTier(t, origin.Addr)
	tier.waitOffers(rig.StartReplica(t, tier.Addr))
	value := string(rig.Noise(rand.New(rand.NewPCG(1, 2)), 8<<20))
	if got, err := tier.reader().Echo(context.Background(), value).Result(); err != nil || got != value {
		t.Fatalf("a large value came back as %d bytes, with error %v", len(got), err)
	}

	conn, err := net.Dial("tcp", tier.readAddr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(rig.Patience))
	for range 50 {
		_, _ = io.WriteString(conn, "PING\r\n")
		if _, err := io.ReadFull(conn, make([]byte, len("+PONG\r\n"))); err != nil {
			t.Fatal(err)
		}
	}
	_, _ = io.WriteString(conn, "QUIT\r\n")
	if rest, err := io.ReadAll(conn); err != nil || string(rest) != "+OK\r\n" {
		t.Errorf("a busy connection ended with %q and error %v", rest, err)
	}
}

func TestReadsUseTheClientsOwnLoginOverTLS(t *testing.T) {
	t.Parallel()
	ctx, certs := context.Background(), rig.NewCerts(t)
	origin := rig.StartRedisWith(t, rig.RedisOptions{TLS: certs, Config: []string{"requirepass data"}})
	tier := startReadTierWith(t, rig.PsyncdOptions{
		Upstream: "rediss://:data@" + origin.Addr, TLS: certs, Password: "data",
		Flags: []string{
			"--upstream-tls-ca", certs.CA, "--upstream-tls-cert", certs.Cert, "--upstream-tls-key", certs.Key,
			"--tunnel-tls-cert", certs.Cert, "--tunnel-tls-key", certs.Key, "--user", "feed:replica:secret",
		},
	})
	replica := rig.StartRedisWith(t, rig.RedisOptions{Master: tier.Addr, TLS: certs, Config: []string{"masterauth data", "requirepass own"}})
	tier.waitOffers(replica)
	login := func(addr, user, password string) *redis.Client {
		opts := rig.ClientOptions(addr)
		opts.Username, opts.Password, opts.TLSConfig = user, password, certs.Client()
		return rig.Client(t, opts)
	}
	if info, err := rig.ReadInfo(login(tier.readAddr, "", "own")); err != nil || info["run_id"] != replica.Info()["run_id"] {
		t.Fatalf("answered by %q with error %v", info["run_id"], err)
	}
	wantErrorWith(t, login(tier.readAddr, "", "").Get(ctx, "k").Err(), "NOAUTH")
	wantErrorWith(t, login(tier.sentinelAddr, "", "").Do(ctx, "SENTINEL", "MASTERS").Err(), "NOAUTH")
	wantErrorWith(t, login(tier.sentinelAddr, "feed", "secret").Do(ctx, "SENTINEL", "MASTERS").Err(), "NOPERM")
	wantErrorWith(t, login(tier.Addr, "feed", "secret").Do(ctx, "PSYNCD", "DRAIN", replica.Addr).Err(), "NOPERM")
	admin := login(tier.sentinelAddr, "", "data")
	wantErrorWith(t, admin.Do(ctx, "SENTINEL", "FAILOVER", "mymaster").Err(), "changes nothing")
	wantErrorWith(t, admin.Do(ctx, "SENTINEL", "REPLICAS", "other").Err(), "No such master")
	wantErrorWith(t, admin.Do(ctx, "REPLICAOF", "127.0.0.1", replica.Port).Err(), "unknown command")
}

func TestTiersOfferOnlyWhatIsTrustedAllTheWay(t *testing.T) {
	t.Parallel()
	needRedis6(t)
	origin := rig.StartRedis(t, "requirepass data")
	top := startReadTierWith(t, rig.PsyncdOptions{
		Upstream: rig.URL(origin.Addr, "", "data"), Password: "data",
		Flags: []string{"--sentinel-name", "shop", "--user", "edge:replica:e", "--user", "guest:replica:g", "--trust-replicas", "edge"},
	})
	below := func(user, password string) (*readTier, *rig.Redis) {
		child := startReadTierWith(t, rig.PsyncdOptions{Upstream: rig.URL(top.Addr, user, password), User: user, Password: password})
		return child, rig.StartReplica(t, child.Addr, "masteruser "+user, "masterauth "+password)
	}
	edge, edgeReplica := below("edge", "e")
	guest, guestReplica := below("guest", "g")
	own := rig.StartReplica(t, top.Addr, "masterauth data")
	stranger := rig.StartReplica(t, top.Addr, "masteruser guest", "masterauth g")

	for child, replica := range map[*readTier]*rig.Redis{edge: edgeReplica, guest: guestReplica} {
		child.waitMaster("shop", origin)
		child.waitOffers(replica)
	}
	top.waitReason(stranger.Addr, status.OfferUntrusted)
	top.waitReason(edge.Addr, status.OfferPsyncd)
	top.waitOffers(own, edgeReplica)
	rig.Holds(t, time.Second, "the guest's replica to stay unknown", func() error {
		if slices.ContainsFunc(top.Status().Reads.Replicas, func(o status.Offer) bool { return o.Addr == guestReplica.Addr }) {
			return fmt.Errorf("it is known: %+v", top.Status().Reads)
		}
		return nil
	})

	top.Do("PSYNCD", "DRAIN", edgeReplica.Addr)
	edge.waitOffers()
	top.waitOffers(own)
	top.Do("PSYNCD", "UNDRAIN", edgeReplica.Addr)
	edge.waitOffers(edgeReplica)
	top.waitOffers(own, edgeReplica)
	edge.Kill()
	top.waitOffers(own)
}

func TestTheMasterBehindAStockReplicaIsNamed(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	middle := rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: origin.Addr})
	tier := startReadTier(t, middle.Addr)
	tier.waitMaster("mymaster", origin)
	middle.Promote()
	tier.waitMaster("mymaster", middle)
}

func TestPeersShareTheirReplicasButNotAnAbandonedBranch(t *testing.T) {
	t.Parallel()
	origin := rig.StartRedis(t)
	heir := rig.StartRedisWith(t, rig.RedisOptions{Binary: rig.ServerBinary(t), Master: origin.Addr})
	addrs := []string{rig.Addr(t), rig.Addr(t)}
	peer := func(addr string) *readTier {
		return startReadTierWith(t, rig.PsyncdOptions{Upstream: origin.Addr, Addr: addr, Flags: []string{"--peer", addrs[0], "--peer", addrs[1]}})
	}
	a, b := peer(addrs[0]), peer(addrs[1])
	ofA, ofB := rig.StartReplica(t, a.Addr), rig.StartReplica(t, b.Addr)
	a.waitOffers(ofA, ofB)
	b.waitOffers(ofA, ofB)
	others, err := a.sentinel.Sentinels(context.Background(), "mymaster").Result()
	if err != nil || len(others) != 1 || net.JoinHostPort(others[0]["ip"], others[0]["port"]) != b.sentinelAddr {
		t.Errorf("the other Sentinels are %v, with error %v", others, err)
	}

	a.Do("PSYNCD", "DRAIN", ofB.Addr)
	b.waitOffers(ofA)
	wantErrorWith(t, b.Client.Do(context.Background(), "PSYNCD", "UNDRAIN", ofB.Addr).Err(), "undrain it there")
	a.Do("PSYNCD", "UNDRAIN", ofB.Addr)
	b.waitOffers(ofA, ofB)

	// B stays with the deposed master, by whose measure its replica is current.
	origin.Do("SET", "k", "shared")
	rig.Converged(t, origin, heir, ofA, ofB)
	heir.Promote()
	a.Do("REPLICAOF", "127.0.0.1", heir.Port)
	origin.Do("SET", "k", "lost")
	heir.Do("SET", "k", "new")
	a.waitMaster("mymaster", heir)
	a.waitReason(ofB.Addr, status.OfferOtherHistory)
	a.waitOffers(ofA)
}

package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func (d *demo) moveReads() {
	d.step("Read through psyncd's read listener, while replica 3 falls behind")
	d.setPrice("old")
	rig.Converged(d.t, d.origin, rig.Nodes(d.replicas, d.relay)...)
	d.awaitOffered(3)
	d.showReads("old")

	d.cable.Slow(1000)
	d.origin.Churn(originBacklog)
	d.setPrice("new")
	rig.Reached(d.t, d.origin.Offset(), d.replicas[0], d.replicas[1])
	d.say("its link slows down and the price changes; replica 3 says master_link_status:%s and %q",
		d.replicas[2].Info()["master_link_status"], d.replicas[2].Do("GET", "price"))
	left := d.awaitOffered(2).Left
	d.say("psyncd stops offering it: %s", status.OfferReasons[left[len(left)-1].Reason])
	d.showReads("new")

	d.cable.Heal()
	d.awaitOffered(3)
	d.say("its link recovers, and psyncd offers it again")
	d.showReads("new")
	rig.Converged(d.t, d.origin, rig.Nodes(d.replicas, d.relay)...)
}

func (d *demo) setPrice(price string) { d.origin.Do("SET", "price", price) }

func (d *demo) awaitOffered(n int) status.Reads {
	return d.relay.WaitStatus(fmt.Sprint(n, " replicas to be offered"), func(s status.Status) bool { return s.Reads.Offered == n }).Reads
}

// showReads asks on six connections, and says who answered.
func (d *demo) showReads(want string) {
	ctx, answers := context.Background(), make([]int, len(d.replicas))
	for range 6 {
		client := rig.Client(d.t, rig.ClientOptions(d.readAddr))
		defer client.Close()
		price, port := client.Get(ctx, "price"), client.ConfigGet(ctx, "port").Val()["port"]
		i := slices.IndexFunc(d.replicas, func(r *rig.Redis) bool { return strconv.Itoa(r.Port) == port })
		if i < 0 || price.Val() != want {
			d.t.Fatalf("port %s answered %v", port, price)
		}
		answers[i]++
	}
	d.say("6 clients GET price: all %q, from replicas 1, 2 and 3: %v", want, answers)
}

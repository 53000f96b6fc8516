package main

import (
	"bytes"
	"regexp"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/webtest"
)

func TestStatusSaysWhoIsOfferedAndWhoHasLeft(t *testing.T) {
	s := webtest.Busy(0)
	s.Reads = status.Reads{
		ReadListen: "10.0.0.2:6382", Offered: 1, DesertedSince: s.Now.Add(-time.Minute),
		Replicas: []status.Offer{
			{Addr: "10.0.2.1:6379", Via: "10.0.0.3:6380", Offered: true, Since: s.Now, Connections: 7},
			{Addr: "10.0.2.2:6379", Via: "10.0.0.3:6380", Reason: status.OfferStale, Behind: 9},
		},
		Left: []status.Departure{{Time: s.Now.Add(-time.Minute), Addr: "10.0.1.1:6379", Reason: status.OfferGone}},
	}
	var out bytes.Buffer
	writeStatus(&out, s)
	for _, want := range []string{
		"1 of 2 replicas offered", "every replica has gone", `9.0s +0 +no: it is too far behind\n10.0.2.1:6379 .* 7 +yes`, "1m0s ago +10.0.1.1:6379 +it has disconnected",
	} {
		if !regexp.MustCompile(want).Match(out.Bytes()) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

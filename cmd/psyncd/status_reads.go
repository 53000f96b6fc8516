package main

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/psyncd/psyncd/internal/status"
)

const shownDepartures = 5

// readsSummary goes with the rows at the top.
func (t statusText) readsSummary() {
	r := t.Reads
	if r.Served() {
		t.row("reads", fmt.Sprintf("%d of %d replicas offered", r.Offered, len(r.Replicas)))
	}
	if r.SentinelListen != "" {
		t.row("", fmt.Sprintf("as Sentinel on %s, with the master %s at %s", r.SentinelListen, r.Name, cmp.Or(r.Origin, "an unknown address")))
	}
	if r.ReadListen != "" {
		t.row("", fmt.Sprintf("passed through on %s, %d of them to the origin", r.ReadListen, r.Fallbacks))
	}
	if !r.DesertedSince.IsZero() {
		t.row("warning", "every replica has gone; the last left "+t.age(r.DesertedSince)+" ago")
	}
}

func (t statusText) offers() {
	offers := slices.Clone(t.Reads.Replicas)
	if !t.Reads.Served() {
		// A drain or a peer's replica may matter to another psyncd, but the rest is in the table above.
		offers = slices.DeleteFunc(offers, func(o status.Offer) bool { return o.Via == "" && o.Reason != status.OfferDrained })
	}
	if len(offers) > 0 {
		t.row()
		t.row("READS FROM", "VIA", "BEHIND", "CLIENTS", "OFFERED")
	}
	for _, offered := range []bool{false, true} {
		for _, o := range offers {
			verdict := "yes, for " + t.age(o.Since)
			if !o.Offered {
				verdict = "no: " + status.OfferReasons[o.Reason]
			}
			if o.Offered == offered {
				t.row(o.Addr, cmp.Or(o.Via, "-"), stalenessText(o.Behind), strconv.Itoa(o.Connections), verdict)
			}
		}
	}
	left := t.Reads.Left
	if len(left) > 0 {
		t.row()
		t.row("LEFT", "REPLICA", "WHY")
	}
	for _, d := range left[max(0, len(left)-shownDepartures):] {
		t.row(t.age(d.Time)+" ago", d.Addr, status.OfferReasons[d.Reason])
	}
}

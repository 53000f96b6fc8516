package metrics

import (
	"maps"
	"slices"

	"github.com/psyncd/psyncd/internal/status"
)

var readFamilies = []family{
	single("reads_served", "1 if --sentinel-listen or --read-listen is on.",
		func(v *view) int { return truth(v.Reads.Served()) }),
	single("replicas_offered", "Replicas that applications may be sent to, with those of peers and lower tiers.",
		func(v *view) int { return v.Reads.Offered }),
	newFamily("replicas_withheld", "Replicas that are not offered.", []string{"reason"},
		func(v *view, e emit) {
			count := map[string]int{}
			for _, o := range v.Reads.Replicas {
				count[o.Reason]++
			}
			for _, reason := range slices.Sorted(maps.Keys(status.OfferReasons)) {
				e(float64(count[reason]), reason)
			}
		}),
	newFamily("replica_offered", "1 if the replica is offered; otherwise 0, and the reason says why. Absent unless reads are served.", []string{"replica", "reason"},
		func(v *view, e emit) {
			for _, o := range v.Reads.Replicas {
				if v.Reads.Served() {
					e(float64(truth(o.Offered)), o.Addr, o.Reason)
				}
			}
		}),
	byReason("replica_withdrawals_total", "Times that a replica stopped being offered.",
		func(v *view) map[string]int64 { return v.Reads.Withdrawals }),
	single("replicas_all_gone", "1 if this process has had replicas and has none now.",
		func(v *view) int { return truth(!v.Reads.DesertedSince.IsZero()) }),
	newFamily("read_connections", "Connections of the read listener.", []string{"to"},
		func(v *view, e emit) {
			var open int
			for _, o := range v.Reads.Replicas {
				open += o.Connections
			}
			e(float64(open), "replica")
			e(float64(v.Reads.Fallbacks), "origin")
		}),
}

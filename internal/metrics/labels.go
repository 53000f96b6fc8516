package metrics

import (
	"cmp"
	"net"
	"slices"
	"strconv"

	"github.com/psyncd/psyncd/internal/status"
)

// maxHostLabel is the longest DNS name.
const maxHostLabel = 253

// replicaLabels names each replica by its announced address, so that its series
// carry on after a reconnection. Of those that announce the same one, the oldest
// keeps it and the others get "#2", "#3" and so on. No peer can announce such a
// name, since an address ends in its port.
func replicaLabels(replicas []status.Replica) []string {
	order := make([]int, len(replicas))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(replicas[a].ID, replicas[b].ID) })

	labels := make([]string, len(replicas))
	seen := make(map[string]int, len(replicas))
	for _, i := range order {
		host := replicas[i].IP
		host = validText(host[:min(len(host), maxHostLabel)])
		label := net.JoinHostPort(host, strconv.Itoa(replicas[i].Port))
		seen[label]++
		if n := seen[label]; n > 1 {
			label += "#" + strconv.Itoa(n)
		}
		labels[i] = label
	}
	return labels
}

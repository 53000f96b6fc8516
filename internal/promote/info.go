package promote

import (
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

// info is the fields of a reply to INFO.
type info map[string]string

func parseInfo(reply []string) info {
	fields := info{}
	for line := range strings.Lines(strings.Join(reply, "")) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[name] = value
		}
	}
	return fields
}

// number is 0 for a field that is missing.
func (i info) number(name string) int64 {
	n, _ := strconv.ParseInt(i[name], 10, 64)
	return n
}

func (i info) runID() string  { return i["run_id"] }
func (i info) isPsyncd() bool { return i["psyncd_version"] != "" }
func (i info) isMaster() bool { return i["role"] == "master" }
func (i info) linkUp() bool   { return i["master_link_status"] == "up" }
func (i info) paused() bool   { return i["psyncd_link_state"] == status.LinkPaused }
func (i info) loading() bool  { return i["loading"] == "1" || i["master_sync_in_progress"] == "1" }
func (i info) master() string { return net.JoinHostPort(i["master_host"], i["master_port"]) }

// live reports whether a stream reaches it from the origin, and not by way of a peer.
func (i info) live() bool {
	if i.isPsyncd() {
		return i[replstream.PathField] == replstream.PathLive && i["psyncd_upstream_via"] == ""
	}
	return i.linkUp()
}

func (i info) atLeast(major, minor int) bool {
	var hasMajor, hasMinor int
	_, _ = fmt.Sscanf(i["redis_version"], "%d.%d", &hasMajor, &hasMinor)
	return hasMajor > major || (hasMajor == major && hasMinor >= minor)
}

func (i info) hasKeys() bool {
	for name, value := range i {
		if strings.HasPrefix(name, "db") && strings.HasPrefix(value, "keys=") {
			return true
		}
	}
	return false
}

func (i info) peers() []string {
	return strings.FieldsFunc(i["psyncd_peers"], func(r rune) bool { return r == ',' })
}

func (i info) replicas() (addrs []string) {
	for n := 0; i["slave"+strconv.Itoa(n)] != ""; n++ {
		parts := map[string]string{}
		for part := range strings.SplitSeq(i["slave"+strconv.Itoa(n)], ",") {
			name, value, _ := strings.Cut(part, "=")
			parts[name] = value
		}
		addrs = append(addrs, net.JoinHostPort(parts["ip"], parts["port"]))
	}
	return addrs
}

// position is the last byte that a server holds.
type position struct {
	id     string
	offset int64
}

func (p position) String() string { return fmt.Sprintf("offset %d of %.8s", p.offset, p.id) }

func (i info) position() position {
	return position{i["master_replid"], i.number("master_repl_offset")}
}

// branchPoint is where its previous id ended.
func (i info) branchPoint() position {
	return position{i["master_replid2"], i.number("second_repl_offset") - 1}
}

// holds reports whether the server's history passes through p.
func (i info) holds(p position) bool {
	ends := []position{i.position(), i.branchPoint()}
	for pair := range strings.SplitSeq(i[replstream.HistoryField], ",") {
		id, last, _ := strings.Cut(pair, "=")
		if offset, err := strconv.ParseInt(last, 10, 64); err == nil {
			ends = append(ends, position{id, offset})
		}
	}
	for _, end := range ends {
		if end.id == p.id && end.offset >= p.offset && strings.Trim(p.id, "0") != "" {
			return true
		}
	}
	return false
}

// sameBranch reports whether one of the two holds all that the other does.
func sameBranch(a, b info) bool { return a.holds(b.position()) || b.holds(a.position()) }

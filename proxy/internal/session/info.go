package session

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/replstream"
)

// infoText builds INFO's reply, under Redis's names and in Redis's order.
type infoText struct {
	strings.Builder
	status.Status
	s *Server
}

var oneLine = strings.NewReplacer("\r", " ", "\n", " ")

func (t *infoText) field(name string, value any) {
	if flag, ok := value.(bool); ok {
		if value = 0; flag {
			value = 1
		}
	}
	fmt.Fprintf(t, "%s:%s\r\n", name, oneLine.Replace(fmt.Sprint(value)))
}

func (t *infoText) secondsSince(at time.Time) int64 {
	if at.IsZero() {
		return -1
	}
	return int64(t.Now.Sub(at).Seconds())
}

func (c *Session) info(args []string) {
	wanted := func(section string) bool {
		return len(args) == 0 || slices.ContainsFunc(args, func(arg string) bool {
			return slices.Contains([]string{strings.ToLower(section), "all", "default", "everything"}, strings.ToLower(arg))
		})
	}
	t := &infoText{Status: c.s.Reporter.QuickStatus(), s: c.s}
	for _, section := range []struct {
		name  string
		write func()
	}{{"Server", t.server}, {"Clients", t.clients}, {"Persistence", t.persistence}, {"Stats", t.stats}, {"Replication", t.replication}} {
		if !wanted(section.name) {
			continue
		}
		if t.Len() > 0 {
			t.WriteString("\r\n")
		}
		t.WriteString("# " + section.name + "\r\n")
		section.write()
	}
	c.out = redcon.AppendBulkString(c.out, t.String())
}

// historyInfo is what a psyncd below us needs of INFO, and may see as a mere replica.
func (s *Server) historyInfo() string {
	t := &infoText{Status: s.Reporter.Position()}
	t.field(replstream.SizeField, s.Reporter.SnapshotSize())
	t.field("repl_backlog_first_byte_offset", replstream.Offset(t.Backlog.Start).Next())
	t.field("psyncd_version", t.Version)
	t.field("role", "slave")
	t.field("master_link_status", upOrDown(t.Upstream.State))
	t.field("slave_read_only", 1)
	t.history()
	t.staleness()
	t.field(replstream.ChainField, strings.Join(s.Link.Chain(), ","))
	if t.Snapshot != nil {
		t.field(replstream.SnapshotField, t.Snapshot.Offset)
	}
	return t.String()
}

func (t *infoText) server() {
	t.field("redis_version", redisVersion)
	t.field("psyncd_version", t.Version)
	t.field("redis_mode", "standalone")
	t.field("process_id", os.Getpid())
	t.field("run_id", t.RunID)
	t.field("tcp_port", t.s.cfg.Port)
	t.field("uptime_in_seconds", t.secondsSince(t.Started))
}

func (t *infoText) clients() {
	t.field("connected_clients", max(t.Connections-len(t.Replicas), 0))
	t.field("maxclients", t.s.cfg.MaxClients)
}

func (t *infoText) persistence() { t.field("loading", 0) }

func (t *infoText) stats() {
	var full, partial, partialErr int64
	for _, count := range t.Counters.DownstreamSyncs {
		switch {
		case count.Kind == status.KindFull && count.Reason != policy.NoPosition:
			full, partialErr = full+count.Count, partialErr+count.Count
		case count.Kind == status.KindFull:
			full += count.Count
		case count.Kind == status.KindPartial && count.Reason == policy.InBacklog:
			partial += count.Count
		}
	}
	t.field("total_connections_received", t.s.lastConnID.Load())
	t.field("total_net_repl_input_bytes", t.Counters.StreamIn+t.Counters.SnapshotIn)
	t.field("total_net_repl_output_bytes", t.Counters.StreamOut+t.Counters.SnapshotOut)
	t.field("sync_full", full)
	t.field("sync_partial_ok", partial)
	t.field("sync_partial_err", partialErr)
}

func upOrDown(state string) string {
	if state == status.LinkUp {
		return "up"
	}
	return "down"
}

func splitAddr(addr string) (host string, port int64) {
	host, portText, _ := net.SplitHostPort(addr)
	port, _ = strconv.ParseInt(portText, 10, 32)
	return cmp.Or(host, "?"), port
}

func (t *infoText) replication() {
	up := t.Upstream.State == status.LinkUp
	host, port := splitAddr(t.Upstream.Addr)
	t.field("role", "slave")
	t.field("master_host", host)
	t.field("master_port", port)
	t.field("master_link_status", upOrDown(t.Upstream.State))
	if up {
		t.field("master_last_io_seconds_ago", t.secondsSince(t.Upstream.LastIO))
	} else {
		t.field("master_last_io_seconds_ago", -1)
	}
	t.field("master_sync_in_progress", t.Upstream.State == status.LinkSyncing)
	t.field("slave_read_repl_offset", t.Backlog.End)
	t.field("slave_repl_offset", t.Backlog.End)
	if t.Upstream.State == status.LinkSyncing && len(t.Incoming) > 0 {
		in := t.Incoming[len(t.Incoming)-1]
		t.field("master_sync_total_bytes", in.Total)
		t.field("master_sync_read_bytes", in.Done)
	}
	if !up {
		t.field("master_link_down_since_seconds", t.secondsSince(t.Upstream.Since))
	}
	// Sentinel must neither promote us nor offer us to applications.
	t.field("slave_priority", 0)
	t.field("slave_read_only", 1)
	t.field("replica_announced", 0)
	t.slaves()
	t.field("master_failover_state", "no-failover")
	t.history()
	t.field("repl_backlog_active", t.Ready)
	t.field("repl_backlog_size", t.Disk.Budget)
	t.field("repl_backlog_first_byte_offset", replstream.Offset(t.Backlog.Start).Next())
	t.field("repl_backlog_histlen", t.Backlog.End-t.Backlog.Start)
	t.field("psyncd_link_state", t.Upstream.State)
	t.coordinators()
	if t.Upstream.Via != "" {
		t.field("psyncd_upstream_via", t.Upstream.Via)
	}
	var peers []string
	for _, peer := range t.Peers {
		peers = append(peers, peer.Addr)
	}
	t.field("psyncd_peers", strings.Join(peers, ","))
	t.staleness()
}

func (t *infoText) staleness() {
	t.field(replstream.StalenessField, fmt.Sprintf("%.3f", t.Staleness))
	t.field(replstream.PathField, t.Upstream.Path)
}

func (t *infoText) slaves() {
	replicas := slices.DeleteFunc(slices.Clone(t.Replicas), func(r status.Replica) bool { return r.Backup })
	t.field("connected_slaves", len(replicas))
	for i, r := range replicas {
		state := "online"
		switch r.State {
		case status.ReplicaWaiting:
			state = "wait_bgsave"
		case status.ReplicaSnapshot:
			state = "send_bulk"
		}
		t.field("slave"+strconv.Itoa(i), fmt.Sprintf("ip=%s,port=%d,state=%s,offset=%d,lag=%d,staleness=%.3f",
			r.IP, r.Port, state, r.Acked, max(t.secondsSince(r.LastAck), 0), r.Staleness))
	}
}

func (t *infoText) history() {
	none := strings.Repeat("0", 40)
	second, secondOffset := none, int64(-1)
	var all []string
	for _, earlier := range t.Backlog.EarlierIDs {
		second, secondOffset = earlier.ID, replstream.Offset(earlier.Last).Next()
		all = append(all, earlier.ID+"="+strconv.FormatInt(earlier.Last, 10))
	}
	t.field("master_replid", cmp.Or(t.Backlog.ID, none))
	t.field("master_replid2", second)
	t.field("master_repl_offset", t.Backlog.End)
	t.field("second_repl_offset", secondOffset)
	t.field(replstream.HistoryField, strings.Join(all, ","))
}

func (c *Session) role([]string) {
	st := c.s.Reporter.Position()
	host, port := splitAddr(st.Upstream.Addr)
	state, offset := "connect", int64(-1)
	switch st.Upstream.State {
	case status.LinkUp:
		state, offset = "connected", st.Backlog.End
	case status.LinkSyncing:
		state = "sync"
	case status.LinkConnecting:
		state = "connecting"
	}
	out := redcon.AppendBulkString(redcon.AppendBulkString(redcon.AppendArray(c.out, 5), "slave"), host)
	c.out = redcon.AppendInt(redcon.AppendBulkString(redcon.AppendInt(out, port), state), offset)
}

package replstream

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// HistoryField is the INFO field in which a psyncd lists its earlier ids, as
// "id=last offset" pairs between commas. Redis remembers only one.
const HistoryField = "psyncd_earlier_replids"

// SizeField is the INFO field in which a psyncd gives its snapshot's size.
const SizeField = "psyncd_snapshot_bytes"

// StalenessField and PathField are the INFO fields in which a psyncd says by how
// many seconds it may be behind the origin, and whether its stream comes from there.
const (
	StalenessField = "psyncd_staleness_seconds"
	PathField      = "psyncd_origin_path"
)

// ChainField and SnapshotField are the INFO fields in which a psyncd gives its
// own id with those of every psyncd above it, and the offset of its usable snapshot.
const (
	ChainField    = "psyncd_chain"
	SnapshotField = "psyncd_snapshot_offset"
)

// The values of PathField. PathHeld stands for a hold or a pause, in any tier.
const (
	PathLive = "live"
	PathHeld = "held"
	PathDown = "down"
)

// Info is what a server's INFO says about its place in replication.
type Info struct {
	// Server is the product and its version; Valkey is the version if it is Valkey.
	Server, Valkey string
	Cluster        bool
	Replica        bool
	ReadOnly       bool
	LinkUp         bool
	// RunID names the process. A psyncd does not tell it to its replicas.
	RunID string
	// Position is zero for a server before 4.0.
	Position
	// Earlier lists former ids, each with the last offset that is valid under it.
	Earlier []Position
	// BacklogFrom is the least offset that it can resume from, if it has a backlog.
	HasBacklog  bool
	BacklogFrom Offset
	// Memory grows and shrinks with the dataset; a psyncd gives its snapshot's size.
	Memory int64
	// Silence is how long a replica has heard nothing from its master.
	Silence time.Duration
	// Path is empty unless the server is a psyncd that knows its Staleness.
	Path      string
	Staleness time.Duration
	// Chain, HasSnapshot and Snapshot are a psyncd's ChainField and SnapshotField.
	Chain       []string
	HasSnapshot bool
	Snapshot    Offset
	// Saving is empty unless a save is running, and changes with its progress from Redis 6.2 on.
	Saving string
}

// Info asks for INFO, or a psyncd for the part that its replicas may see. A
// server that will not tell gives ErrRefused.
func (m *Master) Info() (Info, error) {
	request := []string{"INFO"}
	if m.Chain != nil {
		request = []string{"REPLCONF", optionInfo, "1"}
	}
	return m.readInfo(m.call(request...))
}

func (m *Master) readInfo(header string, err error) (Info, error) {
	if err != nil {
		return Info{}, err
	}
	if header[0] != '$' {
		return Info{}, m.refusal("INFO", header)
	}
	text, err := readBulkBody(m.r, []byte(header), longestInfo)
	if err != nil {
		return Info{}, fmt.Errorf("reading INFO: %w", err)
	}
	return parseInfo(text), nil
}

func parseInfo(text string) Info {
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		if key, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[key] = value
		}
	}
	info := Info{
		Valkey:   fields["valkey_version"],
		RunID:    fields["run_id"],
		Cluster:  fields["cluster_enabled"] == "1",
		Replica:  fields["role"] == "slave",
		ReadOnly: fields["slave_read_only"] == "1",
		LinkUp:   fields["master_link_status"] == "up",
	}
	for _, product := range []string{"redis", "valkey", "psyncd"} {
		if version := fields[product+"_version"]; version != "" {
			info.Server = product + " " + strings.Map(hostRune, version)
		}
	}
	if first, err := parseOffset(fields["repl_backlog_first_byte_offset"]); err == nil && first > 0 {
		info.HasBacklog, info.BacklogFrom = true, Before(int64(first))
	}
	info.Memory, _ = strconv.ParseInt(cmp.Or(fields["used_memory"], fields[SizeField]), 10, 64)
	if running := fields["rdb_bgsave_in_progress"] + fields["aof_rewrite_in_progress"]; strings.Contains(running, "1") {
		info.Saving = running + " " + fields["current_save_keys_processed"]
	}
	info.Silence = max(parseSeconds(fields["master_last_io_seconds_ago"]), 0)
	if stale := parseSeconds(fields[StalenessField]); stale >= 0 {
		info.Path, info.Staleness = fields[PathField], stale
	}
	if chain := fields[ChainField]; chain != "" {
		info.Chain = strings.Split(strings.Map(chainRune, chain), ",")
	}
	if offset, err := parseOffset(fields[SnapshotField]); err == nil {
		info.HasSnapshot, info.Snapshot = true, offset
	}
	info.Position, _ = parsePosition(fields["master_replid"], fields["master_repl_offset"])
	for pair := range strings.SplitSeq(fields[HistoryField], ",") {
		id, last, _ := strings.Cut(pair, "=")
		if earlier, ok := parsePosition(id, last); ok {
			info.Earlier = append(info.Earlier, earlier)
		}
	}
	id, err := ParseID(fields["master_replid2"])
	next, _ := strconv.ParseInt(fields["second_repl_offset"], 10, 64)
	if err == nil && next > 0 && next <= maxOffset && info.Earlier == nil {
		info.Earlier = []Position{{id, Before(next)}}
	}
	return info
}

// parseSeconds returns -1 for what is no span of time.
func parseSeconds(text string) time.Duration {
	const most = 2e9
	seconds, err := strconv.ParseFloat(text, 64)
	if err != nil || !(seconds >= 0) {
		return -1
	}
	return time.Duration(min(seconds, most) * float64(time.Second))
}

func parsePosition(idText, offsetText string) (Position, bool) {
	id, idErr := ParseID(idText)
	offset, offsetErr := parseOffset(offsetText)
	if idErr != nil || offsetErr != nil {
		return Position{}, false
	}
	return Position{id, offset}, true
}

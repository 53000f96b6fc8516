// Package status is the one description of a running psyncd. The metrics, the
// status page, /api/status and "psyncd status" are all views of it. It holds
// no secret; text that a peer announced is data and must be escaped when shown.
package status

import "time"

// Status is psyncd at one moment.
type Status struct {
	Version string    `json:"version"`
	RunID   string    `json:"run_id"`
	Started time.Time `json:"started"`
	Now     time.Time `json:"now"`

	// Listen and ClientListen are the bound addresses; ClientListen may be empty.
	Listen       string `json:"listen"`
	ClientListen string `json:"client_listen,omitempty"`

	// Ready is true once there is a history to serve, whether or not the upstream is up.
	Ready bool `json:"ready"`

	// Staleness is by how many seconds psyncd may be behind the origin, and MaxStale is --max-stale or 0.
	Staleness float64 `json:"staleness_seconds"`
	MaxStale  float64 `json:"max_stale_seconds"`

	Upstream Upstream  `json:"upstream"`
	Backlog  Backlog   `json:"backlog"`
	Snapshot *Snapshot `json:"snapshot"` // nil without a usable one
	Disk     Disk      `json:"disk"`
	Replicas []Replica `json:"replicas"`
	Peers    []Peer    `json:"peers"`
	Reads    Reads     `json:"reads"`
	// Incoming lists snapshots being received. Outgoing ones are on their Replica.
	Incoming  []Transfer `json:"incoming"`
	Decisions []Decision `json:"decisions"` // the latest, oldest first
	Counters  Counters   `json:"counters"`

	Connections int `json:"connections"` // open on all Redis listeners
	Tunnels     int `json:"tunnels"`
}

// Unknown is the staleness of what cannot be judged. It is past every bound.
const Unknown = 1e9 * time.Second

// Stale is Staleness as a Duration.
func (s Status) Stale() time.Duration { return time.Duration(s.Staleness * float64(time.Second)) }

// Link states.
const (
	LinkDown       = "down"
	LinkConnecting = "connecting"
	LinkSyncing    = "syncing"
	LinkUp         = "up"
	LinkHeld       = "held"
	LinkPaused     = "paused"
)

// LinkStates lists every value of Upstream.State.
var LinkStates = []string{LinkDown, LinkConnecting, LinkSyncing, LinkUp, LinkHeld, LinkPaused}

// Upstream is the link to the master.
type Upstream struct {
	Configured string    `json:"configured"`
	Addr       string    `json:"addr"` // the current master; empty until one is located
	State      string    `json:"state"`
	Since      time.Time `json:"since"`   // when the link last came up or went down
	LastIO     time.Time `json:"last_io"` // zero before the first byte
	LastError  string    `json:"last_error,omitempty"`
	Acked      int64     `json:"acked_offset"`
	Compressed bool      `json:"compressed"`
	Tier       int       `json:"tier"` // 1 directly below a stock server
	// Slots are the ranges of a Cluster shard, such as 0-99,200, or "none".
	Slots string `json:"slots,omitempty"`
	// Path is live while the stream reaches psyncd from the origin, held during a
	// hold or a pause in any tier, and otherwise down.
	Path string `json:"origin_path"`
	// Via is the peer that the stream comes from, while it does not come from Addr.
	Via string `json:"via,omitempty"`
}

// Peer is another psyncd of the same origin, as it last answered.
type Peer struct {
	Addr      string `json:"addr"`
	Up        bool   `json:"up"`
	LastError string `json:"last_error,omitempty"`
	ID        string `json:"id"`
	End       int64  `json:"end_offset"`
	Path      string `json:"origin_path"`
}

// Backlog is the stream that is held: the bytes in (Start, End].
type Backlog struct {
	ID    string `json:"id"`
	Start int64  `json:"start_offset"`
	End   int64  `json:"end_offset"`
	// Written is how far the stream would outlast a kill, and Fsynced a loss of power.
	Written int64     `json:"written_offset"`
	Fsynced int64     `json:"fsynced_offset"`
	Oldest  time.Time `json:"oldest"` // arrival of the first byte; zero if there is none
	// RestoreFrom is the earliest time that an export can reach; zero if there is none.
	RestoreFrom time.Time `json:"restore_from"`
	EarlierIDs  []Earlier `json:"earlier_ids"`
}

// Earlier is a former replication id and the last offset that is valid under it.
type Earlier struct {
	ID   string `json:"id"`
	Last int64  `json:"last_offset"`
}

// Snapshot is the one that a new replica would get.
type Snapshot struct {
	Offset  int64     `json:"offset"`
	Size    int64     `json:"size_bytes"`
	Taken   time.Time `json:"taken"`
	Version string    `json:"rdb_version"` // the RDB header, such as REDIS0010
	Source  string    `json:"source"`
}

// Disk is the store's use of its folder.
type Disk struct {
	Used    int64  `json:"used_bytes"`
	Budget  int64  `json:"budget_bytes"`
	Failure string `json:"failure,omitempty"` // why the disk is failing now
	Pins    int    `json:"pins"`
	// Previous counts replaced histories that are still on disk.
	Previous int `json:"previous_histories"`
	// WindowCut says that the budget has cut --restore-window short.
	WindowCut bool `json:"restore_window_cut"`
}

// Replica states.
const (
	ReplicaWaiting  = "waiting"  // for the stream, a refresh or a transfer slot
	ReplicaSnapshot = "snapshot" // receiving one
	ReplicaLoading  = "loading"  // has the snapshot, has not acknowledged yet
	ReplicaOnline   = "online"
)

// ReplicaStates lists every value of Replica.State.
var ReplicaStates = []string{ReplicaWaiting, ReplicaSnapshot, ReplicaLoading, ReplicaOnline}

// Replica is one peer that sent PSYNC or SYNC.
type Replica struct {
	ID uint64 `json:"id"` // unique per connection
	// IP and Port are as announced; two peers may announce the same. Without an
	// announcement, IP is the remote one and Port is 0.
	IP         string    `json:"ip"`
	Port       int       `json:"port"`
	Remote     string    `json:"remote"`
	State      string    `json:"state"`
	Since      time.Time `json:"since"`
	Psyncd     bool      `json:"psyncd"`
	Backup     bool      `json:"backup"` // wants only a snapshot
	Sent       int64     `json:"sent_offset"`
	Acked      int64     `json:"acked_offset"`
	LastAck    time.Time `json:"last_ack"`
	LagBytes   int64     `json:"lag_bytes"`
	LagSeconds float64   `json:"lag_seconds"` // age of the oldest byte it has not acknowledged
	Transfer   *Transfer `json:"transfer,omitempty"`
	// Applied is the offset that its data is known to have, or -1. Staleness is that offset's, in seconds.
	Applied   int64   `json:"applied_offset"`
	Staleness float64 `json:"staleness_seconds"`
	// Tool says that it only poses as a replica.
	Tool bool `json:"tool"`
	// TrustedAddr is where psyncd may dial it; empty unless it is trusted.
	TrustedAddr string `json:"trusted_addr,omitempty"`
	// Version is what a Valkey replica announces.
	Version string `json:"version,omitempty"`
}

// Transfer is a snapshot on its way.
type Transfer struct {
	Peer    string    `json:"peer"`
	Started time.Time `json:"started"`
	Done    int64     `json:"done_bytes"`
	Total   int64     `json:"total_bytes"` // 0 if not known
}

// Sides and kinds of a Decision.
const (
	SideUpstream   = "upstream"
	SideDownstream = "downstream"

	KindFull    = "full"
	KindPartial = "partial"
	KindRewind  = "rewind"
	KindRefresh = "refresh"
	KindFailed  = "failed" // a refresh did
	KindBackup  = "backup"
	KindRefused = "refused"
	KindDropped = "dropped"
	KindHeld    = "held"
)

// Decision is one sync decision.
type Decision struct {
	Time   time.Time `json:"time"`
	Side   string    `json:"side"`
	Peer   string    `json:"peer"`
	Kind   string    `json:"kind"`
	Reason string    `json:"reason"` // a short code from a fixed set
	Detail string    `json:"detail"` // the numbers, as a sentence
}

// Counters only grow while the process lives.
type Counters struct {
	UpstreamSyncs   []SyncCount `json:"upstream_syncs"`   // kinds full, partial, rewind
	DownstreamSyncs []SyncCount `json:"downstream_syncs"` // kinds full, partial, backup, refused
	// Drops counts replicas that psyncd disconnected, by reason.
	Drops     map[string]int64 `json:"drops"`
	Refreshes []RefreshCount   `json:"refreshes"`
	// Rejected counts connections refused or hung up on, by reason.
	Rejected map[string]int64 `json:"rejected"`

	OriginForks  int64 `json:"origin_forks"` // snapshots asked of a stock upstream
	AuthFailures int64 `json:"auth_failures"`
	DamagedFiles int64 `json:"damaged_files"`
	DiskErrors   int64 `json:"disk_errors"`
	Scrubbed     int64 `json:"scrubbed_bytes"`

	StreamIn    int64 `json:"stream_bytes_in"`
	SnapshotIn  int64 `json:"snapshot_bytes_in"`
	WireIn      int64 `json:"wire_bytes_in"` // from the upstream, before decompression
	StreamOut   int64 `json:"stream_bytes_out"`
	SnapshotOut int64 `json:"snapshot_bytes_out"`
}

// SyncCount is how often a kind of sync happened for a reason.
type SyncCount struct {
	Kind   string `json:"kind"`
	Reason string `json:"reason"`
	Count  int64  `json:"count"`
}

// RefreshCount is how often a source (origin, local, replica or peer) gave a result (ok or failed).
type RefreshCount struct {
	Source string `json:"source"`
	Result string `json:"result"`
	Count  int64  `json:"count"`
}

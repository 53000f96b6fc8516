package status

import "time"

// Reads says which replicas applications are sent to.
type Reads struct {
	// SentinelListen and ReadListen are the bound addresses, or empty.
	SentinelListen string `json:"sentinel_listen,omitempty"`
	ReadListen     string `json:"read_listen,omitempty"`
	// Name and Origin are the master's, as the Sentinel listener gives them. Origin is empty while unknown.
	Name   string `json:"sentinel_name,omitempty"`
	Origin string `json:"origin,omitempty"`

	// Offered counts those of Replicas that are.
	Offered int `json:"offered"`
	// Replicas are those of this psyncd, its peers and the tiers below, by address.
	Replicas []Offer `json:"replicas"`
	// Left lists the replicas that lately stopped being offered, oldest first, and Withdrawals counts all by reason.
	Left        []Departure      `json:"left"`
	Withdrawals map[string]int64 `json:"withdrawals"`
	// DesertedSince is when the last replica went away. It is zero while there is one, and before the first.
	DesertedSince time.Time `json:"deserted_since,omitzero"`

	// Fallbacks counts the read listener's connections that are at the origin now.
	Fallbacks int `json:"fallback_connections"`
}

// Served reports whether a listener gives replicas to applications.
func (r Reads) Served() bool { return r.SentinelListen != "" || r.ReadListen != "" }

// Offer is the verdict on one replica.
type Offer struct {
	Addr string `json:"addr"`
	// Via is the peer or child that told of it; empty for this psyncd's own.
	Via     string `json:"via,omitempty"`
	Offered bool   `json:"offered"`
	// Reason says why it is not offered.
	Reason string `json:"reason,omitempty"`
	// Since is when Offered last changed.
	Since time.Time `json:"since"`
	// Behind is the figure that is held against the bound, in seconds.
	Behind float64 `json:"behind_seconds"`
	// Connections are those of the read listener.
	Connections int `json:"connections"`
}

// Departure is the moment at which a replica stopped being offered.
type Departure struct {
	Time   time.Time `json:"time"`
	Addr   string    `json:"addr"`
	Reason string    `json:"reason"`
}

// Why a replica is not offered.
const (
	OfferUntrusted    = "untrusted"
	OfferTool         = "tool"
	OfferPsyncd       = "psyncd"
	OfferSyncing      = "syncing"
	OfferSilent       = "silent"
	OfferRefusing     = "refusing"
	OfferStale        = "stale"
	OfferOtherHistory = "other_history"
	OfferSettling     = "settling"
	OfferDrained      = "drained"
	OfferGone         = "gone"
)

// OfferReasons explains each reason.
var OfferReasons = map[string]string{
	OfferUntrusted:    "it is not trusted; see --trust-replicas",
	OfferTool:         "it is a tool or a backup",
	OfferPsyncd:       "it is a psyncd",
	OfferSyncing:      "it has not finished its sync",
	OfferSilent:       "it has stopped acknowledging",
	OfferRefusing:     "its link is down, and it refuses reads",
	OfferStale:        "it is too far behind",
	OfferOtherHistory: "its data is not on the origin's history",
	OfferSettling:     "it must stay current for a while first",
	OfferDrained:      "an admin has drained it",
	OfferGone:         "it has disconnected",
}

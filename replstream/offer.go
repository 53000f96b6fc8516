package replstream

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// The extensions between two psyncd. Stock servers ignore a capa that they do
// not know, and the options are sent only after the upstream has named itself.
const (
	capaPsyncd   = "psyncd"
	capaZstd     = "psyncd-zstd"
	capaBarriers = "psyncd-barriers"

	optionInfo       = InfoOption
	optionAtLeast    = "psyncd-snapshot-min"
	optionIfPossible = "psyncd-snapshot-optional"
	optionSpare      = "psyncd-snapshot-spare-origin"
	optionStored     = "psyncd-snapshot-stored"
)

// InfoOption is the REPLCONF option with which a psyncd asks another for its history.
const InfoOption = "psyncd-info"

// Offer is what a replica has said about itself with REPLCONF: the master's
// half of the handshake.
type Offer struct {
	Port int
	// IP holds only characters of host names and addresses, so it is safe in INFO.
	IP     string
	PSYNC2 bool
	// Version is what a Valkey replica announces.
	Version string
	// SnapshotOnly is rdb-only; StreamOnly is the empty rdb-filter-only.
	SnapshotOnly, StreamOnly bool

	// Psyncd and Zstd are the capabilities of a psyncd. WantsInfo is its request
	// for our history, which the master answers in place of +OK and then clears.
	Psyncd, Zstd, WantsInfo bool
	// Barriers says that it stops its own replicas before a command that only Cluster nodes run.
	Barriers bool
	// Want is set when a psyncd refreshes its snapshot.
	Want *Want
}

// Want describes the snapshot that would satisfy a psyncd's refresh.
type Want struct {
	AtLeast Offset
	// Optional says that the asker can do without.
	Optional bool
	// Stored says that only a snapshot that is already there is wanted.
	Stored bool
	// SpareOrigin widens Stored to a new snapshot from any source but the origin.
	SpareOrigin bool
}

// Apply takes the arguments of one REPLCONF. The error is the reply's text.
func (o *Offer) Apply(args []string) error {
	if len(args)%2 != 0 {
		return errors.New("syntax error")
	}
	for ; len(args) > 0; args = args[2:] {
		if err := o.set(strings.ToLower(args[0]), args[1]); err != nil {
			return err
		}
	}
	return nil
}

func (o *Offer) set(option, value string) error {
	const longestHost = 255
	switch option {
	case "listening-port":
		port, err := strconv.ParseUint(value, 10, 16)
		if err != nil {
			return errors.New("listening-port is not a port number")
		}
		o.Port = int(port)
	case "ip-address":
		if len(value) > longestHost {
			return fmt.Errorf("ip-address is longer than %d bytes", longestHost)
		}
		o.IP = strings.Map(hostRune, value)
	case "capa":
		// Others, dual-channel and rdb-channel-repl among them, go unanswered,
		// and the replica falls back to one channel.
		o.PSYNC2 = o.PSYNC2 || strings.EqualFold(value, "psync2")
		o.Psyncd = o.Psyncd || value == capaPsyncd
		o.Barriers = o.Barriers || value == capaBarriers
		o.Zstd = o.Zstd || value == capaZstd
	case "rdb-only":
		if value != "0" && value != "1" {
			return errors.New("rdb-only is 0 or 1")
		}
		o.SnapshotOnly = value == "1"
	case "rdb-filter-only":
		if value != "" {
			return errors.New("psyncd does not look into snapshots, so it cannot filter them")
		}
		o.StreamOnly = true
	case "version":
		if _, ok := parseVersion(value); !ok {
			return errors.New("version is not major.minor.patch")
		}
		o.Version = value
	case "rdb-no-compress", "rdb-no-checksum", "set-cluster-node-id":
		// Wishes that a replica works without.
	case optionInfo:
		o.WantsInfo = true
	case optionAtLeast:
		offset, err := parseOffset(value)
		if err != nil {
			return err
		}
		o.Want = &Want{AtLeast: offset}
	case optionIfPossible:
		if o.Want != nil {
			o.Want.Optional = value == "1"
		}
	case optionStored:
		if o.Want != nil {
			o.Want.Stored = value == "1"
		}
	case optionSpare:
		if o.Want != nil {
			o.Want.SpareOrigin = value == "1"
		}
	default:
		return fmt.Errorf("Unrecognized REPLCONF option: %.64q", option) //nolint:staticcheck // Redis's wording
	}
	return nil
}

func hostRune(r rune) rune {
	if r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' || strings.ContainsRune(".:-_%", r) {
		return r
	}
	return '_'
}

// Accepted is the reply to a good REPLCONF. To a psyncd it names us, the
// compression, and chain: our id and those of every psyncd above us.
func (o *Offer) Accepted(chain []string) string {
	if !o.Psyncd {
		return "+OK\r\n"
	}
	reply := "+OK " + capaPsyncd + " chain=" + strings.Join(chain, ",")
	if o.Zstd {
		reply += " " + capaZstd
	}
	return reply + "\r\n"
}

// ErrFailover is the answer to PSYNC … FAILOVER.
var ErrFailover = errors.New("PSYNC FAILOVER refused: psyncd holds no dataset and is never promoted")

// ParsePSYNC reads PSYNC's arguments. Whatever names no real position, as
// "? -1" does not, gives the zero Position.
func ParsePSYNC(args []string) (Position, error) {
	if len(args) > 2 && strings.EqualFold(args[2], "failover") {
		return Position{}, ErrFailover
	}
	if len(args) < 2 {
		return Position{}, errors.New("wrong number of arguments for 'psync' command")
	}
	id, idErr := ParseID(args[0])
	next, offsetErr := parseOffset(args[1])
	if idErr != nil || offsetErr != nil || next == 0 {
		return Position{}, nil
	}
	return Position{ID: id, Offset: Before(int64(next))}, nil
}

// ParseAck reads a request as REPLCONF ACK.
func ParseAck(request []string) (Offset, bool) {
	if len(request) < 3 || !strings.EqualFold(request[0], "replconf") || !strings.EqualFold(request[1], "ack") {
		return 0, false
	}
	offset, err := parseOffset(request[2])
	return offset, err == nil
}

// ContinueLine is the reply that resumes a replica under id.
func (o *Offer) ContinueLine(id ID) string {
	if !o.PSYNC2 {
		return "+CONTINUE\r\n"
	}
	return "+CONTINUE " + string(id) + "\r\n"
}

// FullResyncLine is the reply that announces a snapshot.
func FullResyncLine(at Position) string {
	return fmt.Sprintf("+FULLRESYNC %s %d\r\n", at.ID, at.Offset)
}

func parseOffset(s string) (Offset, error) {
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil || n < 0 || n > maxOffset {
		return 0, fmt.Errorf("%.30q is not an offset", s)
	}
	return Offset(n), nil
}

func parseVersion(s string) (version int, ok bool) {
	parts := strings.Split(s, ".")
	for _, part := range parts {
		n, err := strconv.ParseUint(part, 10, 8)
		if err != nil {
			return 0, false
		}
		version = version<<8 | int(n)
	}
	return version, len(parts) == 3
}

// OlderVersion returns the older of two Valkey versions, ignoring one that is not set.
func OlderVersion(a, b string) string {
	x, okA := parseVersion(a)
	y, okB := parseVersion(b)
	if okB && (!okA || y < x) {
		return b
	}
	return a
}

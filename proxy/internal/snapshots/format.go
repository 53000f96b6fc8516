package snapshots

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// newerNote holds the RDB version of a replica's snapshot that is newer than the origin's own.
	newerNote = "newer_rdb"
	// mostAsked bounds how many other replicas are asked for their version.
	mostAsked = 64
	// shunNewerFor is how long such snapshots are avoided once a replica has failed to load one.
	shunNewerFor = 24 * time.Hour
)

// format is an RDB version. Valkey's own count apart from Redis's.
type format struct {
	valkey bool
	number int
}

var lastShared = format{number: 11}

// redisFormats has the first release that wrote each version, newest first.
var redisFormats = []struct {
	since  string
	number int
}{{"7.4.0", 12}, {"7.2.0", 11}, {"7.0.0", 10}, {"5.0.0", 9}, {"0.0.0", 8}}

func splitServer(server string) (product, version string) {
	product, version, _ = strings.Cut(server, " ")
	return product, version
}

// formatOf returns what a server writes, or zero. Past the known releases, each may have a new version.
func formatOf(server string) format {
	product, version := splitServer(server)
	major, rest, _ := strings.Cut(version, ".")
	minor, _, _ := strings.Cut(rest, ".")
	x, _ := strconv.ParseUint(major, 10, 16)
	y, _ := strconv.ParseUint(minor, 10, 16)
	release := int(100*x + y)
	switch {
	case product == "valkey" && release < 900:
		return lastShared
	case product == "valkey":
		return format{true, 80 + max(release-901, 0)}
	case product != "redis":
		return format{}
	case release > 804:
		return format{number: 13 + max(release-806, 0)}
	}
	for _, f := range redisFormats {
		if !before(version, f.since) {
			return format{number: f.number}
		}
	}
	return format{}
}

// parseFormat reads an RDB's magic.
func parseFormat(magic string) format {
	number, _ := strconv.Atoi(strings.TrimLeft(magic, "REDISVALKY"))
	return format{strings.HasPrefix(magic, valkeyMagic), number}
}

// reads reports whether a server that writes f can load other.
func (f format) reads(other format) bool {
	if other.number == 0 {
		return false
	}
	if f.valkey != other.valkey {
		return f.valkey && other.number <= lastShared.number
	}
	return other.number <= f.number
}

// suit refuses a replica whose snapshot another replica may be unable to load. Whatever
// can follow the origin reads the origin's version. A newer one must be known to suit them all.
func (p *pool) suit(ctx context.Context, u *remote.Conn, origin replstream.Vitals) (newer bool, err error) {
	writes, usual := formatOf(u.Info.Server), formatOf(origin.Server)
	if snapshot := p.Store.State().Snapshot; usual.number == 0 && snapshot != nil && snapshot.Version != p.Store.Note(newerNote) {
		usual = parseFormat(snapshot.Version)
	}
	switch {
	case usual.reads(writes):
		return false, nil
	case writes.valkey && !before(u.Info.Valkey, firstToNegotiate) && usual.reads(lastShared):
		u.Version = oldestAnnounced
		return false, nil
	case p.Gate.shunsNewer():
		return false, fmt.Errorf("it runs %s, and a replica has failed to load a snapshot in a newer RDB version than the origin's", u.Info.Server)
	}
	asked := 0
	for _, other := range p.Members() {
		server := "valkey " + other.Valkey
		switch {
		case other.Addr == u.Addr:
			continue
		case other.Valkey != "":
		case other.Addr == "" || other.Psyncd || asked == mostAsked:
			server = ""
		default:
			server, asked = p.serverAt(ctx, other.Addr), asked+1
		}
		if !formatOf(server).reads(writes) {
			return false, fmt.Errorf("it runs %s, whose RDB version other replicas may be unable to load", u.Info.Server)
		}
	}
	return true, nil
}

// serverAt returns nothing if the server does not tell.
func (p *pool) serverAt(ctx context.Context, addr string) string {
	u, err := p.Dialer.Replica(ctx, addr)
	if err != nil {
		return ""
	}
	defer u.Close()
	return u.Info.Server
}

func (p *pool) noteNewer(newer bool, got *backlog.Snapshot) {
	// The store logs its failures and writes the note later.
	if newer {
		_ = p.Store.SetNote(newerNote, got.Version)
	} else if p.Store.Note(newerNote) == got.Version {
		_ = p.Store.SetNote(newerNote, "") // the origin has been upgraded too
	}
}

// LoadFailed says that a replica keeps failing to load a snapshot. If that is in a newer
// version than the origin's, the replica has come since it was taken, and needs another.
func (f *Refresher) LoadFailed(version string) {
	state := f.Store.State()
	if state.Snapshot == nil || state.Snapshot.Version != version || f.Store.Note(newerNote) != version {
		return
	}
	f.Gate.mu.Lock()
	f.Gate.shunNewerUntil = time.Now().Add(shunNewerFor)
	f.Gate.mu.Unlock()
	f.mu.Lock()
	filed := len(f.tickets) > 0
	f.mu.Unlock()
	if !filed {
		f.Ask(Demand{Motive: Backup, AtLeast: state.End, ID: state.ID, Refusable: true})
	}
}

func (g *Gate) shunsNewer() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return time.Now().Before(g.shunNewerUntil)
}

package snapshots

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/policy"
	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/replstream"
)

// Valkey 9.0 began an RDB format of its own. From 9.1 on it writes the last
// shared one, for a replica that announces an older version or none.
const (
	valkeyMagic  = "VALKEY"
	sharedFormat = "REDIS0011"

	oldestAnnounced, firstOwnFormat, firstToNegotiate = "7.2.0", "9.0.0", "9.1.0"
)

// ErrNoOlder marks a source that has nothing but Valkey's own format to give.
var ErrNoOlder = errors.New("it writes only Valkey 9's own RDB format; Valkey 9.1 and later also write the older one")

func before(version, other string) bool { return replstream.OlderVersion(other, version) != other }

// Old reports whether a replica that announced this version, or none, predates Valkey's own format.
func Old(version string) bool { return version == "" || before(version, firstOwnFormat) }

// OwnFormat reports whether there is a snapshot, and in Valkey's own format.
func OwnFormat(snapshot *backlog.Snapshot) bool {
	return snapshot != nil && strings.HasPrefix(snapshot.Version, valkeyMagic)
}

// negotiated reports whether a Valkey master may have written both formats.
func negotiated(a, b string) bool {
	return min(a, b) == sharedFormat && strings.HasPrefix(max(a, b), valkeyMagic)
}

// readable reports whether a snapshot has a format that the Demand allows.
func (d Demand) readable(snapshot *backlog.Snapshot) bool {
	return !d.Older || !OwnFormat(snapshot)
}

// askFormat precedes PSYNC. It spares a fork that cannot give the format.
func (d Demand) askFormat(u *remote.Conn) error {
	if !d.Older {
		return nil
	}
	if v := u.Info.Valkey; v != "" && !before(v, firstOwnFormat) && before(v, firstToNegotiate) {
		return ErrNoOlder
	}
	u.Version = oldestAnnounced
	return nil
}

// olderRefreshes keeps the failures of refreshes for older replicas from holding
// up the others. It is only for Run's goroutine.
type olderRefreshes struct {
	failed  policy.Backoff
	lastErr error
}

func (o *olderRefreshes) ended(err error) {
	if o.lastErr = err; err == nil {
		o.failed.Reset()
		return
	}
	// What keeps a master from writing that format seldom passes soon.
	o.failed.First, o.failed.Longest = 15*time.Second, 30*time.Minute
	o.failed.Fail(time.Now())
}

// dueOlder needs mu. It merges the tickets of older replicas, or turns them down
// while the last failure is recent.
func (f *Refresher) dueOlder(now time.Time, state backlog.State) (merged Demand, served []*Ticket) {
	if f.older.failed.Left(now) > 0 {
		f.answer(func(t *Ticket) (bool, error) {
			return t.demand.Older && (t.demand.Refusable || errors.Is(f.older.lastErr, ErrNoOlder)), fmt.Errorf("the last try failed: %w", f.older.lastErr)
		})
		return merged, nil
	}
	for _, t := range f.tickets {
		if d := t.demand; d.Older {
			merged = Demand{
				Motive: max(merged.Motive, d.Motive), AtLeast: max(merged.AtLeast, d.AtLeast), ID: state.ID, Older: true,
				OriginOnly: merged.OriginOnly || d.OriginOnly, ForPeer: d.ForPeer && (merged.ForPeer || served == nil),
			}
			served = append(served, t)
		}
	}
	return merged, served
}

// refreshed books the result of a refresh.
func (f *Refresher) refreshed(d Demand, err error) {
	switch {
	case d.Older:
		f.older.ended(err)
	case d.ForPeer:
		f.Gate.refreshed(AheadOfNeed, err) // it left the origin untried
	default:
		f.Gate.refreshed(d.Motive, err)
	}
}

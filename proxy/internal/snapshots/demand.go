package snapshots

import (
	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

// Motive is why a snapshot is wanted.
type Motive int

// The motives, in rising order of weight.
const (
	AheadOfNeed Motive = iota
	LongReplay
	RestoreWindow
	NoSnapshot
	Backup
	Operator
)

func (m Motive) String() string {
	return [...]string{"ahead_of_need", "long_replay", "restore_window", "no_snapshot", "backup", "operator"}[m]
}

// Demand is a wish for a snapshot at an offset or later.
type Demand struct {
	Motive  Motive
	AtLeast replstream.Offset
	// ID is the history that AtLeast counts in.
	ID replstream.ID
	// OriginOnly says that no other source is known to be current.
	OriginOnly bool
	// Refusable says that the asker is better off with an error than with a long
	// wait. A child, for one, runs no other refresh meanwhile.
	Refusable bool
	// ForPeer says that a peer asks, who would rather ask the origin itself.
	ForPeer bool
	// Older asks for the format that servers before Valkey 9 read.
	Older bool
}

// fresh says that only a refresh that begins after the demand will do.
func (d Demand) fresh() bool { return d.Motive >= Backup }

// optional says that nobody is turned away without it, so it must cost the store nothing.
func (d Demand) optional() bool { return d.Motive < NoSnapshot }

// unawaited says that nobody waits for it. A peer does, and would turn to the origin without it.
func (d Demand) unawaited() bool { return d.Motive == AheadOfNeed && !d.ForPeer }

// Order is a Demand as it is put to one source.
type Order struct {
	Demand
	// LastResort says that no source comes after this one.
	LastResort bool
	// Stalled is called now and then while the source makes no progress.
	Stalled func()
	// confirm, if set, has the last word on a snapshot that has arrived.
	confirm func(*backlog.Snapshot) error
	// fromPeer says that the source is the other psyncd of the pair.
	fromPeer bool
	// mayRefresh lets a psyncd take a snapshot for us, from any source but the origin.
	mayRefresh bool
}

// Ticket is a Demand that someone waits for.
type Ticket struct {
	// Done is closed once the Demand has been met or turned down, and Err then says which.
	Done chan struct{}
	Err  error

	demand Demand
}

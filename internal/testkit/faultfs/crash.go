package faultfs

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// Loss is what a crash does to all that was not fsynced.
type Loss string

// The crashes. All but Kill are power losses.
const (
	// Kill ends the process only: nothing is lost, and nothing becomes durable.
	Kill Loss = "kill"
	// LoseAll keeps only what was fsynced.
	LoseAll Loss = "lose all"
	// LoseData keeps the changes of the folder, and LoseNames those of the files.
	LoseData  Loss = "lose data"
	LoseNames Loss = "lose names"
	// KeepRemovals and KeepRenames are LoseAll, except for that kind of change.
	KeepRemovals Loss = "keep removals"
	KeepRenames  Loss = "keep renames"
	// Tear keeps, drops, cuts or garbles each write, picks a size for each file,
	// and keeps the folder's changes up to some point, as a journal does.
	Tear Loss = "tear"
	// Scramble is Tear, but keeps any subset of the folder's changes.
	Scramble Loss = "scramble"
)

// Losses lists them all.
var Losses = []Loss{Kill, LoseAll, LoseData, LoseNames, KeepRemovals, KeepRenames, Tear, Scramble}

// Crash returns the folder that a crash at this moment would leave, unlocked
// and without a Hook. The original goes on, so a Hook can crash it at every step.
func (d *FS) Crash(loss Loss, seed uint64) *FS {
	d.mu.Lock()
	defer d.mu.Unlock()
	rng := rand.New(rand.NewPCG(seed, 0))
	copies := map[*inode]*inode{}
	survivor := func(n *inode) *inode {
		if copies[n] == nil {
			copies[n] = n.crash(loss, rng)
		}
		return copies[n]
	}
	after := New()
	after.capacity = d.capacity
	for _, name := range slices.Sorted(maps.Keys(d.durable)) {
		after.durable[name] = survivor(d.durable[name])
	}
	after.names = maps.Clone(after.durable)
	journalled := rng.IntN(len(d.pending) + 1)
	for i, r := range d.pending {
		if loss == Kill || loss == LoseData || (loss == KeepRemovals && r.to == "") || (loss == KeepRenames && r.from != "" && r.to != "") ||
			(loss == Tear && i < journalled) || (loss == Scramble && rng.IntN(2) == 0) {
			_ = after.relink(r.from, r.to, survivor(r.file)) // fails only without a file
		}
	}
	if loss != Kill {
		after.durable, after.pending = maps.Clone(after.names), nil
	}
	return after
}

func (n *inode) crash(loss Loss, rng *rand.Rand) *inode {
	disk := slices.Clone(n.disk)
	switch {
	case loss == Kill:
		return &inode{cached: slices.Clone(n.cached), disk: disk, dirty: slices.Clone(n.dirty)}
	case loss == LoseNames:
		disk = n.writeBack(disk)
	case (loss == Tear || loss == Scramble) && len(n.dirty) > 0:
		disk = n.tear(disk, rng)
	}
	return &inode{cached: slices.Clone(disk), disk: disk}
}

func (n *inode) tear(disk []byte, rng *rand.Rand) []byte {
	least := min(len(disk), len(n.cached))
	for _, c := range n.dirty {
		switch rng.IntN(8) {
		case 0:
			continue
		case 1:
			c.data = c.data[:rng.IntN(len(c.data)+1)]
		case 2:
			c.data = slices.Clone(c.data)
			for i := rng.IntN(len(c.data) + 1); i < len(c.data); i++ {
				c.data[i] = byte(rng.Uint32())
			}
		}
		disk = c.apply(disk)
	}
	if rng.IntN(3) == 0 {
		return resize(disk, least+rng.IntN(len(n.cached)-least+1))
	}
	return resize(disk, len(n.cached))
}

package uplink

import (
	"slices"
	"sort"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// mostSamples is how many are kept before the older ones are thinned out.
	mostSamples = 1024
	// thinning is the share of its age by which a thinned sample may overstate staleness.
	thinning = 32
)

// sample says that at a time the origin held nothing beyond a position.
type sample struct {
	replstream.Position
	at time.Time
}

// samples answers since when an offset has been stale. It has no clock and no lock.
type samples struct {
	// onHistory are those that id's history passes, rising in both offset and time.
	id        replstream.ID
	onHistory []sample
	// early are under an id that the store may be about to take on.
	early []sample
}

func (s *samples) add(h backlog.History, next sample) {
	s.follow(h)
	if next.ID == h.ID {
		next.ID = h.ID // its own is a part of the whole INFO text, and would keep that in memory
		s.onHistory = extend(s.onHistory, pastBranchPoint(h, next))
	} else if _, former := h.Limit(next.ID); !former {
		// What a master of a former id says now tells nothing about today's origin.
		s.early = extend(slices.DeleteFunc(s.early, func(old sample) bool { return old.ID != next.ID }), next)
	}
}

// follow drops what a change of history has made untrue, and takes in what it has made true.
func (s *samples) follow(h backlog.History) {
	if s.id == h.ID {
		return
	}
	all := slices.Concat(s.onHistory, s.early)
	s.id, s.onHistory, s.early = h.ID, nil, nil
	for _, old := range all {
		if h.Passes(old.Position) {
			s.onHistory = extend(s.onHistory, pastBranchPoint(h, old))
		}
	}
}

// pastBranchPoint keeps a sample from vouching for offsets that lie before its id began. A
// master that is loading its dump already has its new id, but still says offset 0.
func pastBranchPoint(h backlog.History, s sample) sample {
	for _, earlier := range h.Earlier {
		if earlier.ID == s.ID {
			break
		}
		s.Offset = max(s.Offset, earlier.Offset)
	}
	return s
}

// extend keeps only the samples that are the best for some offset.
func extend(list []sample, next sample) []sample {
	if best, ok := latest(list, next.Offset); ok && !next.at.After(best.at) {
		return list
	}
	// Those at next's offset or later are worth keeping only if they are also later in time.
	from := sort.Search(len(list), func(i int) bool { return list[i].Offset >= next.Offset })
	to := from
	for to < len(list) && !list[to].at.After(next.at) {
		to++
	}
	if list = slices.Replace(list, from, to, next); len(list) <= mostSamples {
		return list
	}
	now, kept := list[len(list)-1].at, list[:1]
	for _, old := range list[1:] {
		if old.at.Sub(kept[len(kept)-1].at) >= now.Sub(old.at)/thinning {
			kept = append(kept, old)
		}
	}
	return kept
}

// latest returns the last sample that an offset covers.
func latest(list []sample, offset replstream.Offset) (sample, bool) {
	n := sort.Search(len(list), func(i int) bool { return list[i].Offset > offset })
	if n == 0 {
		return sample{}, false
	}
	return list[n-1], true
}

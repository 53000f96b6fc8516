package barrier

import "time"

// burst is a run of barriers, as in a reshard. A snapshot is worth taking only
// after a quiet spell, which doubles whenever another barrier proves it too short.
type burst struct {
	last  time.Time
	quiet time.Duration
	// since is when replicas last got newer data. If the burst will not end, they
	// get a snapshot from after waived, and the stream up to the next barrier.
	since  time.Time
	waived Offset
}

// longestQuiet grows with the cost of a full sync.
func longestQuiet(snapshotSize int64) time.Duration {
	const least, most, bytesPerSecond = 10 * time.Second, 5 * time.Minute, 16 << 20
	return min(least+time.Duration(snapshotSize/bytesPerSecond)*time.Second, most)
}

// The first quiet spell is a share of the longest, and replicas are left behind for a multiple of it.
const firstQuietShare, stalenessTimes = 5, 6

// extend takes a barrier, and reports whether it begins a burst.
func (b *burst) extend(now time.Time, snapshotSize int64) (first bool) {
	longest, gap := longestQuiet(snapshotSize), now.Sub(b.last)
	switch first = gap > 3*longest; {
	case first:
		*b = burst{quiet: longest / firstQuietShare, since: now}
	case gap >= b.quiet:
		*b = burst{quiet: min(2*gap, longest), since: now}
	}
	b.last = now
	return first
}

// due returns the offset that a snapshot must have reached to be served now, or
// 0 if replicas are to wait. Last is the end of the last barrier.
func (b *burst) due(now time.Time, snapshotSize int64, last Offset) Offset {
	if now.Sub(b.last) >= b.quiet {
		return last
	}
	if now.Sub(b.since) >= stalenessTimes*longestQuiet(snapshotSize) {
		b.since, b.waived = now, last
	}
	return b.waived
}

// Due returns the offset that a snapshot must have reached to be worth a full
// sync. While barriers keep coming, none is.
func (x *Index) Due() (atLeast Offset, worth bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	state := x.follow()
	last := Offset(x.last.Load())
	atLeast = x.burst.due(time.Now(), state.SnapshotSize, last)
	return atLeast, atLeast > 0 || last == 0
}

// Bursting reports whether a replica at offset is to wait for barriers to cease.
func (x *Index) Bursting(offset Offset) bool {
	due, worth := x.Due()
	return !worth || due < Offset(x.last.Load()) && offset >= due
}

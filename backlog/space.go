package backlog

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/psyncd/psyncd/backlog/internal/retention"
)

const (
	minDefaultBudget = 2 << 30
	minSegment       = 32 << 10
	maxSegment       = 64 << 20
	minStreamRoom    = 512 << 10
	// minFree is the room without which a failed store is not tried again.
	minFree = 256 << 10
)

// space is the store's account of its disk.
type space struct {
	// used counts blobs, asides and reservations; overhead, the manifests.
	used, overhead int64
	// capacity is what the volume could hold for us.
	capacity    int64
	segmentSize atomic.Int64
}

func (sp *space) total() int64 { return sp.used + sp.overhead }

// manifestOverhead allows for both copies, the next, and their growth.
func manifestOverhead(size int) int64 { return 3 * (int64(size) + 2048) }

// streamRoom is the least that the stream needs beside the snapshots.
func (s *Store) streamRoom(budget int64) int64 {
	return min(max(budget/8, minStreamRoom>>s.opts.shrink), 2*maxSegment)
}

// wanted needs mu. It is the budget, given a snapshot of that size, on a large
// volume. It never falls, since the origin may be small because it has lost its data.
func (s *Store) wanted(snapshot int64) int64 {
	if s.opts.MaxDisk > 0 {
		return s.opts.MaxDisk
	}
	return max(minDefaultBudget>>(3*s.opts.shrink), 4*min(max(snapshot, s.LargestSnapshot), math.MaxInt64/16))
}

// budget needs mu.
func (s *Store) budget(snapshot int64) int64 { return min(s.wanted(snapshot), s.space.capacity) }

// allowed needs mu. It is what the files may take now, on a large volume. An
// automatic budget is nobody's limit, so unfinished snapshots come on top of it.
func (s *Store) allowed() int64 {
	allowed := s.wanted(0)
	if s.opts.MaxDisk <= 0 {
		for _, in := range s.incoming {
			allowed += in.size
		}
	}
	return allowed
}

// limit needs mu.
func (s *Store) limit() int64 { return min(s.allowed(), s.space.capacity) }

// measure looks at the volume, which others may fill or empty.
func (s *Store) measure() (free int64) {
	s.mu.Lock()
	before := s.space.total()
	s.mu.Unlock()
	free, err := s.fs.Free()
	if err != nil || free < 0 {
		free = math.MaxInt64 / 2 // a write will tell
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	// A deletion in between must not look like a smaller volume.
	total := max(before, s.space.total()) + free
	s.space.capacity = total - min(max(total/20, minFree/2), 256<<20)
	// Two segments fit into what is left free of the volume, which a rewind relies on.
	s.space.segmentSize.Store(min(max(min(s.budget(0)/16, total/48), minSegment>>s.opts.shrink), maxSegment))
	return free
}

// BudgetError says that a snapshot cannot be stored.
type BudgetError struct {
	// Size is the snapshot's; Need adds the one in service and room for the stream.
	Size, Need, Budget int64
	// Volume says that the limit is the volume's, not the configured one.
	Volume bool
}

func (e *BudgetError) Error() string {
	return fmt.Sprintf("a snapshot of %d bytes needs %d bytes of disk, but the budget is %d bytes; %s",
		e.Size, e.Need, e.Budget, cure(e.Volume))
}

func cure(volume bool) string {
	if volume {
		return "make room on the volume"
	}
	return "raise --max-disk"
}

// Fits returns a *BudgetError unless a new snapshot of that size can be written
// beside the present one and the least room for the stream.
func (s *Store) Fits(size int64) error {
	s.measure()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fits(size)
}

func (s *Store) fits(size int64) error {
	budget := s.budget(size)
	need := size + s.streamRoom(budget)
	if b := s.Current.Newest(); b != nil {
		need += b.DiskSize
	}
	if need > budget {
		return &BudgetError{Size: size, Need: need, Budget: budget, Volume: budget < s.wanted(size)}
	}
	return nil
}

// ErrNoRoomBeside marks a snapshot that could be stored only at the cost of
// something that can still be served or restored.
var ErrNoRoomBeside = errors.New("a new snapshot does not fit beside what the store must keep")

// FitsBeside returns an error that wraps ErrNoRoomBeside unless a new snapshot
// of that size can be written while the present one stays in service, with all
// the stream that it and the replicas need. A size of 0 stands for the last one's.
func (s *Store) FitsBeside(size int64) error {
	_, err := s.claimBeside(size)
	return err
}

func (s *Store) claimBeside(size int64) (retention.Claim, error) {
	s.measure()
	s.mu.Lock()
	defer s.mu.Unlock()
	if size <= 0 {
		size = s.Current.SnapshotSize
	}
	size = min(size, math.MaxInt64/16)
	allowed := s.wanted(size)
	if s.opts.MaxDisk <= 0 {
		allowed += size
	}
	h, limit := s.holdings(), min(allowed, s.space.capacity)
	need := func(c retention.Claim) int64 {
		return s.space.total() - h.Reclaimable(c) + size + s.streamRoom(limit)/2
	}
	most, least := need(retention.MayTakeHarmless), need(retention.MayTakeExpendable)
	switch {
	case most <= limit:
		return retention.MayTakeHarmless, nil
	case least <= limit && least > limit-limit/8:
		// This is the last chance. The stream is about to take the replaced histories
		// and the window anyway, and then the snapshot in service as well.
		return retention.MayTakeExpendable, nil
	}
	return 0, fmt.Errorf("%w: one of %d bytes needs %d bytes of disk, but the budget is %d bytes; %s",
		ErrNoRoomBeside, size, most, limit, cure(limit < allowed))
}

package backlog

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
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
	capacity int64
	// incoming is the size so far of a snapshot being received.
	incoming int64
	closing  bool
	// deleting has the next manifest allow for deletions ahead of the one after
	// it. The last to do so was revision trimming, or 0 if a later one does not.
	// Revision reshaped was the last before a snapshot was added or the stream cut.
	deleting           bool
	trimming, reshaped uint64
	segmentSize        atomic.Int64
}

// manifestOverhead allows for both copies, the next, and their growth.
func manifestOverhead(size int) int64 { return 3 * (int64(size) + 2048) }

// streamRoom is the least that the stream needs beside the snapshots.
func (s *Store) streamRoom(budget int64) int64 {
	return min(max(budget/8, minStreamRoom>>s.opts.shrink), 2*maxSegment)
}

// wanted needs mu. It is the budget, given a snapshot of that size, on a large volume.
func (s *Store) wanted(snapshot int64) int64 {
	if s.opts.MaxDisk > 0 {
		return s.opts.MaxDisk
	}
	return max(minDefaultBudget, 4*min(max(snapshot, s.space.incoming, s.Current.SnapshotSize), math.MaxInt64/8))
}

// budget needs mu.
func (s *Store) budget(snapshot int64) int64 { return min(s.wanted(snapshot), s.space.capacity) }

// measure looks at the volume, which others may fill or empty.
func (s *Store) measure() (free int64) {
	free, err := s.fs.Free()
	if err != nil || free < 0 {
		free = math.MaxInt64 / 2 // a write will tell
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	total := s.space.used + s.space.overhead + free
	s.space.capacity = total - min(max(total/20, minFree/2), 256<<20)
	s.space.segmentSize.Store(min(max(s.budget(0)/16, minSegment>>s.opts.shrink), maxSegment))
	return free
}

// reserve adds n bytes to the account, deleting what it must.
func (s *Store) reserve(n int64) error {
	for stuck := false; ; {
		s.mu.Lock()
		after, budget, wanted := s.space.used+s.space.overhead+n, s.budget(0), s.wanted(0)
		// When others have filled the volume, giving up the snapshot would not
		// help for long. The write may then fail, and what we hold stays served.
		hopeless := after <= wanted && budget < s.Current.SnapshotSize+s.streamRoom(budget)
		err := s.failure
		if err == nil && stuck && after > wanted {
			err = fmt.Errorf("%w (%d bytes)", errUnitTooLarge, wanted)
		}
		done := err != nil || after <= budget || stuck
		if done && err == nil {
			s.space.used += n
		}
		s.mu.Unlock()
		if done {
			return err
		}
		roomMade := false // by someone else, who may also take it again
		evicted, err := s.evict(vfs.Exhausted, func(h holdings) victim {
			if roomMade = s.space.used+s.space.overhead+n <= h.budget; roomMade {
				return victim{}
			}
			if v := h.spare(); v.found() || hopeless {
				return v
			}
			return h.lastResort()
		})
		if err != nil {
			return err
		}
		stuck = !evicted && !roomMade
	}
}

// evict deletes what choose picks, under mu, and reports whether there was anything.
// It may need a manifest first. If that fails with an error that is urgent, it
// goes on without, and a crash may then make the deletion look like damage.
func (s *Store) evict(urgent func(error) bool, choose func(holdings) victim) (bool, error) {
	s.roomMu.Lock()
	defer s.roomMu.Unlock()
	evicted, err := s.evictOne(choose, true)
	if err != nil && urgent(err) {
		return s.evictOne(choose, false)
	}
	return evicted, err
}

// mayDelete needs mu. It reports whether the manifest on disk would, after a
// crash, make the same choice of what is expendable.
func (s *Store) mayDelete() bool {
	newest := s.Current.newest()
	return s.space.trimming > s.space.reshaped && (newest == nil || newest.Snapshot.Offset <= s.committed)
}

// evictOne may write a manifest instead, after which the choice is made again.
func (s *Store) evictOne(choose func(holdings) victim, careful bool) (bool, error) {
	s.mu.Lock()
	v := choose(s.holdings())
	switch b := v.blob; {
	case v.aside:
		a := s.asides[0]
		s.asides = s.asides[1:]
		s.mu.Unlock()
		s.opts.Log.Warn().Str("file", s.path(a.name)).Msg("deleted a set-aside file to stay within the disk budget")
		s.removeFiles(a.size, a.name)
		return true, nil
	case b == nil:
		s.mu.Unlock()
		return false, nil
	case v.of == s.Current && b.Snapshot == nil && b.To > s.committed,
		careful && !s.mayDelete():
		// Recovery could not tell this gap from a lost write, unless a manifest covers it.
		s.space.deleting = true
		closing := s.space.closing
		if s.mu.Unlock(); closing {
			return false, ErrClosed
		}
		return true, s.checkpoint()
	}
	s.space.deleting = false
	inService := s.Current.newest()
	v.of.remove(v.blob)
	v.blob.gone, s.changed = true, true
	if v.of == s.Current {
		s.stopReaders(ErrEvicted, func(r *Reader) bool { return r.needs(v.blob) })
	}
	s.Previous = slices.DeleteFunc(s.Previous, func(g *generation) bool { return len(g.blobs()) == 0 })
	if inService != nil && s.Current.newest() == nil {
		s.opts.Log.Warn().Int64("snapshot_offset", int64(inService.Snapshot.Offset)).Int64("budget", s.budget(0)).
			Msg("the stream has outgrown the disk budget; the next new replica needs a fresh snapshot")
	}
	s.mu.Unlock()
	s.unlink(v.blob)
	return true, nil
}

// holdings needs mu.
func (s *Store) holdings() holdings {
	h := holdings{current: s.Current, previous: s.Previous, asides: s.asides, tailSerial: s.TailSerial, budget: s.budget(0)}
	h.pinned = func(b *blob) bool {
		for r := range s.readers {
			if r.needs(b) {
				return true
			}
		}
		return false
	}
	if s.opts.RestoreWindow > 0 {
		h.restoreFrom = time.Now().Add(-s.opts.RestoreWindow)
	}
	return h
}

// trim deletes spare files until there is headroom, so that appends seldom must.
func (s *Store) trim(headroom int64) { s.trimUrgently(headroom, func(error) bool { return false }) }

func (s *Store) trimUrgently(headroom int64, urgent func(error) bool) {
	for {
		evicted, err := s.evict(urgent, func(h holdings) victim {
			if s.space.used+s.space.overhead+headroom <= h.budget {
				return h.useless()
			}
			return h.spare()
		})
		if !evicted || err != nil {
			return // an error stays in s.failure
		}
	}
}

func (s *Store) keepRoom(ctx context.Context) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-s.wake:
		}
		s.measure()
		s.trim(2 * s.space.segmentSize.Load())
	}
}

func (s *Store) nudge() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// regainRoom frees what it can on a full volume.
func (s *Store) regainRoom() error {
	if s.measure() >= minFree {
		return nil
	}
	s.trimUrgently(minFree, func(error) bool { return true })
	if free := s.measure(); free < minFree {
		return fmt.Errorf("the volume of %s has %d bytes free: %w", s.dir, free, syscall.ENOSPC)
	}
	return nil
}

func (s *Store) unlink(b *blob) { s.removeFiles(b.diskSize, b.dataName(), b.indexName()) }

// removeFiles deletes files and takes size off the account. If one stays, it is
// deleted at the next start.
func (s *Store) removeFiles(size int64, names ...string) {
	for _, name := range names {
		if err := s.fs.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			s.opts.Log.Warn().Err(err).Msg("cannot delete a file of the store")
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.used -= size
}

package backlog

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"syscall"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// This file is the janitor. Every deletion of a store's file ends in removeFiles.
//
// To make room, retention.go chooses and evict deletes, under janitorMu, for
// keepRoom or for a write that cannot wait for it. Other code calls unlink or
// removeFiles without that lock, for files that are not part of the store: those
// never finished, those set aside as damaged, and those that a durable manifest
// has left out.

// claim says how much a write may cost.
type claim int

const (
	// mayTakeAll is for the stream, and for a snapshot that somebody cannot do without.
	mayTakeAll claim = iota
	// mayTakeExpendable spares the replicas, the snapshot in service and new abandoned writes.
	mayTakeExpendable
	// mayTakeHarmless also spares the replaced histories and the restore window.
	mayTakeHarmless
)

// ErrUnitTooLarge marks a write that the budget has no room for, whatever is deleted.
var ErrUnitTooLarge = errors.New("nothing is left to delete: a command, a transaction or a snapshot is too large for --max-disk")

// reserve adds n bytes to the account, deleting what it must.
func (s *Store) reserve(n int64) error { return s.reserveAs(mayTakeAll, n) }

func (s *Store) reserveAs(c claim, n int64) error {
	for stuck := false; ; {
		s.mu.Lock()
		after, limit, allowed := s.space.total()+n, s.limit(), s.allowed()
		// When others have filled the volume, giving up the snapshot would not
		// help for long. The write may then fail, and what we hold stays served.
		if volumeFull := after <= allowed && limit < s.Current.SnapshotSize+s.streamRoom(limit); volumeFull {
			c = max(c, mayTakeExpendable)
		}
		err := s.failure
		if err == nil && stuck && after > allowed {
			err = fmt.Errorf("%w (%d bytes)", ErrUnitTooLarge, s.wanted(0))
		}
		done := err != nil || after <= limit || stuck
		if done && err == nil {
			s.space.used += n
		}
		s.mu.Unlock()
		if done {
			return err
		}
		roomMade := false // by someone else, who may also take it again
		evicted, err := s.evict(vfs.Exhausted, func(h holdings) victim {
			if roomMade = s.space.total()+n <= s.limit(); roomMade {
				return victim{}
			}
			// A snapshot that is only preferable goes before anything that it may not cost.
			if in := s.optionalIncoming(); in != nil {
				return first(h.choose(max(c, in.claim)), victim{incoming: in})
			}
			v := h.choose(c)
			if v.aside != nil && v.aside.abandoned() && !h.staleAbandoned(*v.aside) && after <= allowed {
				return victim{} // the volume may have room again soon, and the stream can use what is left free
			}
			return v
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
	s.janitorMu.Lock()
	defer s.janitorMu.Unlock()
	evicted, err := s.evictOne(choose, true)
	if err != nil && urgent(err) {
		return s.evictOne(choose, false)
	}
	return evicted, err
}

// evictOne may write a manifest instead, after which the choice is made again.
func (s *Store) evictOne(choose func(holdings) victim, careful bool) (bool, error) {
	s.mu.Lock()
	v := choose(s.holdings())
	switch b := v.blob; {
	case v.incoming != nil:
		v.incoming.dropped = true
		s.mu.Unlock()
		v.incoming.Close()
		return true, nil
	case v.aside != nil:
		a := *v.aside
		s.asides = slices.DeleteFunc(s.asides, func(other aside) bool { return other == a })
		s.logAsideDeleted(a)
		s.mu.Unlock()
		s.removeFiles(a.size, a.name)
		return true, nil
	case b == nil:
		s.mu.Unlock()
		return false, nil
	case v.of == s.Current && b.Snapshot == nil && b.To > s.ledger.end,
		careful && !s.ledger.allowsDeletion(s.Current.newest()):
		// Recovery could not tell this gap from a lost write, unless a manifest covers it.
		s.ledger.wantsTrimming = true
		final := s.ledger.final
		if s.mu.Unlock(); final {
			return false, ErrClosed
		}
		return true, s.checkpoint()
	}
	s.takeOut(v)
	s.mu.Unlock()
	s.unlink(v.blob)
	return true, nil
}

// takeOut needs mu. It removes a blob from the store's state.
func (s *Store) takeOut(v victim) {
	g, before, inService := s.Current, v.of.restorable(), s.Current.newest()
	v.of.remove(v.blob)
	v.blob.gone, s.ledger.stale, s.ledger.wantsTrimming = true, true, false
	if v.of == g || v.blob.Snapshot != nil {
		s.stopReaders(ErrEvicted, func(r *Reader) bool { return r.needs(v.blob) })
	}
	if inService != nil && g.newest() == nil && len(s.incoming) > 0 {
		// The new snapshot may never arrive whole, and then this one is the only copy.
		g.remove(inService)
		s.retire(snapshotAlone(inService, replstream.Position{ID: g.ID, Offset: g.End.Offset}))
	}
	s.Previous = slices.DeleteFunc(s.Previous, (*history).empty)
	s.logEvicted(v.of, before)
}

// holdings needs mu.
func (s *Store) holdings() holdings {
	now := s.now()
	h := holdings{current: s.Current, previous: s.Previous, asides: s.asides, tailSerial: s.TailSerial, budget: s.budget(0), now: now}
	slowest, snapshots := noLimit, map[*blob]bool{}
	for r := range s.readers {
		if !r.streamless {
			slowest = min(slowest, r.Offset())
		}
		if r.snapshot != nil {
			snapshots[r.snapshot] = true
		}
	}
	h.pinned = func(b *blob) bool {
		if b.Snapshot != nil {
			return snapshots[b]
		}
		return slowest < b.To
	}
	if s.opts.RestoreWindow > 0 {
		h.restoreFrom = now.Add(-s.opts.RestoreWindow)
	}
	return h
}

// trim deletes expendable files until there is headroom, so that appends seldom must.
func (s *Store) trim(headroom int64) { s.trimUrgently(headroom, func(error) bool { return false }) }

func (s *Store) trimUrgently(headroom int64, urgent func(error) bool) {
	for {
		evicted, err := s.evict(urgent, func(h holdings) victim {
			switch {
			case s.space.total()+headroom <= s.limit():
				return h.useless()
			case len(s.incoming) > 0:
				return h.harmless() // mere headroom beside something unfinished is worth no more
			}
			return h.expendable()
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
		_ = s.moveAbandoned() // Rewind has reported the error, and the next round tries again
		s.trim(2 * s.space.segmentSize.Load())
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

// doom needs mu. The blobs are deleted once a manifest without them is durable.
func (s *Store) doom(blobs []*blob) {
	for _, b := range blobs {
		b.gone = true
	}
	s.doomed = append(s.doomed, blobs...)
}

func (s *Store) unlink(b *blob) { s.removeFiles(b.diskSize, b.dataName(), b.indexName()) }

// removeFiles deletes files and takes size off the account. If one stays, it is
// deleted at the next start.
func (s *Store) removeFiles(size int64, names ...string) {
	for _, name := range names {
		s.watch.begin(deleting)
		err := s.fs.Remove(name)
		if s.watch.end(deleting); err != nil && !errors.Is(err, fs.ErrNotExist) {
			s.opts.Log.Warn().Err(err).Msg("cannot delete a file of the store")
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.used -= size
}

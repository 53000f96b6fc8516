package backlog

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"syscall"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/retention"
	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// This file is the janitor. Every deletion of a store's file ends in removeFiles.
//
// To make room, package retention chooses and evict deletes, under janitorMu, for
// keepRoom or for a write that cannot wait for it. Other code calls unlink or
// removeFiles without that lock, for files that are not part of the store: those
// never finished, those set aside as damaged, and those that a durable manifest
// has left out.

// ErrUnitTooLarge marks a write that the budget has no room for, whatever is deleted.
var ErrUnitTooLarge = errors.New("nothing is left to delete: a command, a transaction or a snapshot is too large for --max-disk")

// reserve adds n bytes to the account, deleting what it must.
func (s *Store) reserve(n int64) error { return s.reserveAs(retention.MayTakeAll, n) }

func (s *Store) reserveAs(c retention.Claim, n int64) error {
	for stuck := false; ; {
		s.mu.Lock()
		after, limit, allowed := s.space.total()+n, s.limit(), s.allowed()
		// When others have filled the volume, giving up the snapshot would not
		// help for long. The write may then fail, and what we hold stays served.
		if volumeFull := after <= allowed && limit < s.Current.SnapshotSize+s.streamRoom(limit); volumeFull {
			c = max(c, retention.MayTakeExpendable)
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
		evicted, err := s.evict(vfs.Exhausted, func(h retention.Holdings) retention.Victim {
			if roomMade = s.space.total()+n <= s.limit(); roomMade {
				return retention.Victim{}
			}
			short := retention.Shortage{Claim: c, VolumeOnly: after <= allowed}
			if in := s.optionalIncoming(); in != nil {
				short.Optional = in.claim
			}
			return h.ForWrite(short)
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
func (s *Store) evict(urgent func(error) bool, choose func(retention.Holdings) retention.Victim) (bool, error) {
	s.janitorMu.Lock()
	defer s.janitorMu.Unlock()
	evicted, err := s.evictOne(choose, true)
	if err != nil && urgent(err) {
		return s.evictOne(choose, false)
	}
	return evicted, err
}

// evictOne may write a manifest instead, after which the choice is made again.
func (s *Store) evictOne(choose func(retention.Holdings) retention.Victim, careful bool) (bool, error) {
	s.mu.Lock()
	v := choose(s.holdings())
	switch b := v.Blob; {
	case v.Incoming:
		in := s.optionalIncoming()
		in.dropped = true
		s.mu.Unlock()
		in.Close()
		return true, nil
	case v.Aside != nil:
		a := *v.Aside
		s.asides = slices.DeleteFunc(s.asides, func(other retention.Aside) bool { return other == a })
		s.logAsideDeleted(a)
		s.mu.Unlock()
		s.removeFiles(a.Size, a.Name)
		return true, nil
	case b == nil:
		s.mu.Unlock()
		return false, nil
	case v.Of == s.Current && b.Snapshot == nil && b.To > s.ledger.End,
		careful && !s.ledger.AllowsDeletion(s.Current.Newest()):
		// Recovery could not tell this gap from a lost write, unless a manifest covers it.
		s.ledger.WantsTrimming = true
		final := s.ledger.Final
		if s.mu.Unlock(); final {
			return false, ErrClosed
		}
		return true, s.checkpoint()
	}
	s.takeOut(v)
	s.mu.Unlock()
	s.unlink(v.Blob)
	return true, nil
}

// takeOut needs mu. It removes a blob from the store's state.
func (s *Store) takeOut(v retention.Victim) {
	hist, before, inService := s.Current, restorableOf(v.Of), s.Current.Newest()
	v.Of.Remove(v.Blob)
	v.Blob.Gone, s.ledger.Stale, s.ledger.WantsTrimming = true, true, false
	if v.Of == hist || v.Blob.Snapshot != nil {
		s.stopReaders(ErrEvicted, func(r *Reader) bool { return r.needs(v.Blob) })
	}
	if inService != nil && hist.Newest() == nil && len(s.incoming) > 0 {
		// The new snapshot may never arrive whole, and then this one is the only copy.
		hist.Remove(inService)
		s.retire(manifest.SnapshotAlone(inService, replstream.Position{ID: hist.ID, Offset: hist.End.Offset}))
	}
	s.Previous = slices.DeleteFunc(s.Previous, (*manifest.History).Empty)
	s.logEvicted(v.Of, before)
}

// holdings needs mu.
func (s *Store) holdings() retention.Holdings {
	now := s.now()
	h := retention.Holdings{Current: s.Current, Previous: s.Previous, Asides: s.asides, TailSerial: s.TailSerial, Budget: s.budget(0), Now: now}
	slowest, snapshots := files.NoLimit, map[*files.Blob]bool{}
	for r := range s.readers {
		if !r.streamless {
			slowest = min(slowest, r.Offset())
		}
		if r.snapshot != nil {
			snapshots[r.snapshot] = true
		}
	}
	h.Pinned = func(b *files.Blob) bool {
		if b.Snapshot != nil {
			return snapshots[b]
		}
		return slowest < b.To
	}
	if s.opts.RestoreWindow > 0 {
		h.RestoreFrom = now.Add(-s.opts.RestoreWindow)
	}
	return h
}

// trim deletes expendable files until there is headroom, so that appends seldom must.
func (s *Store) trim(headroom int64) { s.trimUrgently(headroom, func(error) bool { return false }) }

func (s *Store) trimUrgently(headroom int64, urgent func(error) bool) {
	for {
		evicted, err := s.evict(urgent, func(h retention.Holdings) retention.Victim {
			return h.ForHeadroom(s.space.total()+headroom <= s.limit(), len(s.incoming) > 0)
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
func (s *Store) doom(blobs []*files.Blob) {
	for _, b := range blobs {
		b.Gone = true
	}
	s.doomed = append(s.doomed, blobs...)
}

func (s *Store) unlink(b *files.Blob) { s.removeFiles(b.DiskSize, b.DataName(), b.IndexName()) }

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

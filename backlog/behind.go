package backlog

import (
	"context"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/tail"
)

const (
	// writePatience is how long a large append waits for its write, so that
	// replicas can have it by sendfile and the tail stays small.
	writePatience = 20 * time.Millisecond
	// lagFor is how long appends do not wait after one has waited in vain.
	lagFor = time.Second
	// No replica gets an unfinished unit. So once an eighth of the tail is such a
	// unit, its parts keep the disk's pace, unless that stands still for partPatience.
	partPatience = 500 * time.Millisecond
	// These bound how long small appends wait for others, to be written together.
	shortestGather, longestGather = 4 * time.Millisecond, 100 * time.Millisecond
)

// behind is the traffic between the appender and the goroutine that writes the tail.
type behind struct {
	on bool
	// The goroutine starts when gather fires, or at once on hurry.
	gather *time.Timer
	hurry  chan struct{}
	// gatherFor is the length of the last gathering, and gathered its end. Store.mu guards them.
	gatherFor time.Duration
	gathered  time.Time
	// wrote and patience serve the appender's short wait, which must not allocate.
	wrote    chan struct{}
	patience *time.Timer
	lagUntil time.Time
	// stalledAt is the byte that the files lacked when a part last waited in vain.
	stalledAt Offset
	// moved is closed when the tail, Written or the failure changes. Store.mu
	// guards it, and it is nil while nobody waits.
	moved chan struct{}
}

func newBehind(on bool) behind {
	b := behind{on: on, hurry: make(chan struct{}, 1), wrote: make(chan struct{}, 1)}
	b.gather, b.patience = time.NewTimer(time.Hour), time.NewTimer(time.Hour)
	b.gather.Stop()
	b.patience.Stop()
	return b
}

// startGathering needs Store.mu. Waking the writer costs as much as relaying several
// commands, so it comes ever later while a trickle lasts.
func (b *behind) startGathering(now time.Time) {
	if now.Sub(b.gathered) > b.gatherFor {
		b.gatherFor = 0
	}
	b.gatherFor = min(max(b.gatherFor*3/2, shortestGather), longestGather)
	b.gathered = now.Add(b.gatherFor)
	b.gather.Reset(b.gatherFor)
}

func ring(bell chan struct{}) {
	select {
	case bell <- struct{}{}:
	default:
	}
}

// announce needs Store.mu.
func (b *behind) announce() {
	if ring(b.wrote); b.moved != nil {
		close(b.moved)
		b.moved = nil
	}
}

// end needs mu. It is how far Readers may go, which may be past the files.
func (s *Store) end() files.Mark {
	if s.behind.on {
		return s.tail.End
	}
	return s.Current.End
}

// held needs mu. It is the current history with the tail.
func (s *Store) held() History {
	h := span(s.Current)
	h.End = s.end().Offset
	return h
}

// await needs mu, which it releases while it waits for the tail to be written until ready.
func (s *Store) await(ctx context.Context, ready func() bool) error {
	for {
		switch {
		case s.failure != nil:
			return s.failure
		case s.closing:
			return ErrClosed
		case ready():
			return nil
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case s.behind.moved == nil:
			s.behind.moved = make(chan struct{})
			ring(s.behind.hurry)
		}
		moved := s.behind.moved
		s.mu.Unlock()
		select {
		case <-moved:
		case <-ctx.Done():
		}
		s.mu.Lock()
	}
}

// AwaitRoom returns when an Append and an AppendPart of n bytes together would not wait for room in the tail.
func (s *Store) AwaitRoom(ctx context.Context, n int) error {
	if !s.behind.on {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.await(ctx, func() bool { return s.tail.HasRoom(n + tail.BatchCost) })
}

// Drain starts writing at once, and returns when Written covers all whole units
// that were appended before the call.
func (s *Store) Drain(ctx context.Context) error {
	if !s.behind.on {
		return s.Flush()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	target := s.tail.End.Offset
	if s.Written() >= target {
		return nil
	}
	ring(s.behind.hurry)
	return s.await(ctx, func() bool { return s.Written() >= min(target, s.tail.End.Offset) })
}

func (s *Store) appendBehind(p []byte, whole bool, db int) error {
	s.mu.Lock()
	if err := s.await(context.Background(), func() bool { return s.tail.HasRoom(len(p)) }); err != nil {
		s.mu.Unlock()
		return err
	}
	if s.Current.ID == "" {
		s.mu.Unlock()
		return errNoHistory
	}
	now := time.Now()
	stamp := s.clock.stamp(now)
	lagging := s.tail.Age(stamp) > s.behind.gatherFor+writePatience || now.Before(s.behind.lagUntil)
	if s.tail.Size() == 0 && len(p) < s.tail.BatchSize {
		s.behind.startGathering(now)
	}
	s.tail.Add(p, whole, db, stamp)
	size, from := s.tail.Size(), s.tail.From()
	unfinished := int(s.tail.Head - max(from, s.tail.End.Offset))
	s.mu.Unlock()
	switch {
	case unfinished >= s.tail.Limit/8 && from+1 != s.behind.stalledAt:
		if ring(s.behind.hurry); !s.awaitWrite(size-len(p), partPatience) {
			s.mu.Lock()
			s.behind.stalledAt = s.tail.From() + 1
			s.mu.Unlock()
		}
	case size >= s.tail.BatchSize:
		if ring(s.behind.hurry); !lagging && (len(p) >= s.tail.BatchSize/2 || size >= 8*s.tail.BatchSize) {
			if !s.awaitWrite(0, writePatience) {
				s.behind.lagUntil = time.Now().Add(lagFor)
			}
		}
	}
	return nil
}

// awaitWrite reports whether the tail has shrunk to that size in time.
func (s *Store) awaitWrite(size int, patience time.Duration) bool {
	s.behind.patience.Reset(patience)
	defer s.behind.patience.Stop()
	for done := false; !done; {
		select {
		case <-s.behind.wrote:
		case <-s.behind.patience.C:
			return false
		}
		s.mu.Lock()
		done = s.tail.Size() <= size || s.failure != nil
		s.mu.Unlock()
	}
	return true
}

func (s *Store) keepWriting(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.behind.gather.C:
		case <-s.behind.hurry:
		}
		s.tailMu.Lock()
		err := s.writeTail() // an error stays in s.failure, and Prepare tries again
		s.tailMu.Unlock()
		s.mu.Lock()
		if err == nil && s.tail.Size() > 0 {
			s.behind.startGathering(time.Now())
		}
		s.mu.Unlock()
	}
}

// writeTail needs tailMu. It writes all that was in the tail when it was called.
func (s *Store) writeTail() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for target := s.tail.Head; s.behind.on && s.failure == nil; {
		var err error
		switch {
		case s.tail.CutFiles:
			s.mu.Unlock()
			err = s.cutUnfinished()
		case s.ledger.IDUnsaved():
			// Recovery would take the new id's bytes for the old one's.
			s.mu.Unlock()
			err = s.commit()
		case s.tail.From() < min(target, s.tail.Head):
			b := s.tail.Take()
			s.mu.Unlock()
			err = s.writeBatch(b)
		default:
			return nil
		}
		if s.mu.Lock(); err != nil {
			s.tail.Writing = false
			return s.failLocked(err)
		}
	}
	return s.failure
}

func (s *Store) writeBatch(b tail.Batch) error {
	if _, err := s.store(b.Data, b.Whole, b.DB, b.Last); err != nil {
		return err
	}
	s.mu.Lock()
	s.tail.Written()
	s.mu.Unlock()
	return s.flush()
}

// cutUnfinished is the part of Prepare that needs the disk. Unlike mend it leaves
// a failure standing, since the appender has moved on and must learn of it.
func (s *Store) cutUnfinished() error {
	if err := s.syncStream(); err != nil {
		return fmt.Errorf("dropping an unfinished command: %w", err)
	}
	s.mu.Lock()
	end := s.Current.End
	s.mu.Unlock()
	s.restart(end, ErrLostTail, nil)
	return s.commit()
}

package backlog

import (
	"context"
	"errors"

	"github.com/psyncd/psyncd/replstream"
)

// AwaitRoom returns when an Append of n bytes would not block.
func (s *Store) AwaitRoom(ctx context.Context, _ int) error { return context.Cause(ctx) }

// Drain returns when Written covers all whole units appended before the call.
func (s *Store) Drain(context.Context) error { return s.Flush() }

// SyncContext is Sync, but gives up waiting when ctx ends.
func (s *Store) SyncContext(ctx context.Context) error {
	done := make(chan error, 1)
	go func() { done <- s.Sync() }()
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case err := <-done:
		return err
	}
}

// ErrNoRoomBeside marks a snapshot that could be stored only at the cost of
// something that can still be served or restored.
var ErrNoRoomBeside = errors.New("a new snapshot does not fit beside what the store must keep")

// FitsBeside is Fits for a snapshot that is only preferable.
func (s *Store) FitsBeside(size int64) error { return s.Fits(size) }

// ReceiveBeside is Receive for a snapshot that is only preferable.
func (s *Store) ReceiveBeside(at replstream.Position, size int64) (*Incoming, error) {
	return s.Receive(at, size)
}

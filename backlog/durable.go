package backlog

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/internal/vfs"
)

// Sync makes all that was appended durable. Appends go on meanwhile.
func (s *Store) Sync() error {
	if s.behind.on {
		if err := s.Drain(context.Background()); err != nil {
			return err
		}
	}
	return s.syncStream()
}

// SyncContext is Sync, but gives up waiting when ctx ends.
func (s *Store) SyncContext(ctx context.Context) error {
	if s.behind.on {
		if err := s.Drain(ctx); err != nil {
			return err
		}
	}
	done := make(chan error, 1)
	go func() { done <- s.syncStream() }()
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case err := <-done:
		return err
	}
}

// syncStream makes durable what is in the files.
func (s *Store) syncStream() error {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()

	s.writeMu.Lock()
	err := s.sealActive()
	target, newFiles := s.whole, s.newFiles
	s.mu.Lock()
	if s.syncFailed {
		err = s.failure
	}
	var views []files.View
	for _, b := range s.unsynced {
		views = append(views, b.View())
	}
	idle := target == s.synced && len(views) <= 1
	s.mu.Unlock()
	if err != nil || idle {
		s.writeMu.Unlock()
		return s.fail(err)
	}
	s.newFiles = false
	active := s.active
	s.writeMu.Unlock()

	if err := s.fsync(views, newFiles); err != nil {
		s.writeMu.Lock()
		s.newFiles = s.newFiles || newFiles
		s.writeMu.Unlock()
		if vfs.Exhausted(err) {
			return err // no fsync failed, and appends can go on
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if !s.inherited {
			// The kernel may have dropped the pages, and would call a second fsync a success.
			s.syncFailed = true
			s.written.Store(int64(min(s.synced.Offset, s.Current.End.Offset)))
		}
		return s.failLocked(fmt.Errorf("fsync: %w", err))
	}

	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	for _, v := range views {
		if active == nil || v.Blob != active.Blob {
			s.unsynced = slices.DeleteFunc(s.unsynced, func(b *files.Blob) bool { return b == v.Blob })
			v.Blob.Release()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range views {
		v.Blob.SyncedRecords = v.Records
	}
	s.synced = target
	return nil
}

// inDoubt needs mu. It reports whether a failed fsync may have cost a part of b.
func (s *Store) inDoubt(b *files.Blob) bool {
	return s.syncFailed && b.Snapshot == nil && b.To > s.synced.Offset
}

func (s *Store) fsync(views []files.View, newFiles bool) error {
	for _, v := range views {
		s.watch.begin(syncingStream)
		err := v.Blob.SyncFiles()
		if s.watch.end(syncingStream); err != nil {
			return err
		}
	}
	if newFiles {
		defer s.watch.end(s.watch.begin(syncingStream))
		return s.fs.SyncDir()
	}
	return nil
}

// commit writes the manifest for what is durable now. The store changes in
// memory first: should this fail, the disk holds an earlier state that was just
// as true, and no append follows until Prepare has got through.
func (s *Store) commit() error {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()

	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return ErrClosed // the folder may be another process's by now
	}
	s.Revision++
	s.Trimming = s.ledger.Begin(s.space.used > s.budget(0)/2)
	draft, doomed := manifest.NewDraft(&s.contents, s.synced), s.doomed
	s.doomed = nil
	s.mu.Unlock()

	m := draft.Finish()
	text, err := manifest.Encode(m)
	if err == nil {
		s.watch.begin(writingManifest)
		err = manifest.Write(s.fs, text)
		s.watch.end(writingManifest)
	}
	s.mu.Lock()
	s.space.overhead = manifestOverhead(len(text))
	if err != nil {
		defer s.mu.Unlock()
		s.doomed, s.ledger.Stale = append(s.doomed, doomed...), true
		if err = fmt.Errorf("writing the manifest: %w", err); vfs.Exhausted(err) {
			return err // the caller knows whether appends can go on without it
		}
		return s.failLocked(err)
	}
	s.ledger.Saved(m)
	s.mu.Unlock()
	for _, b := range doomed {
		s.unlink(b)
	}
	return nil
}

func (s *Store) checkpoint() error {
	if err := s.syncStream(); err != nil {
		return err
	}
	return s.commit()
}

// keepDurable runs the fsync policy, and keeps the manifest close behind the
// segments so that start-up has little to read.
func (s *Store) keepDurable(ctx context.Context) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		s.writeMu.Lock()
		s.mu.Lock()
		// A manifest that came without an fsync has cleared stale, but left full segments open.
		changed, failed := s.ledger.Stale || len(s.unsynced) > 1, s.failure != nil
		s.mu.Unlock()
		s.writeMu.Unlock()
		// Errors stay in s.failure, where the writer finds them.
		switch {
		case failed:
		case changed:
			_ = s.checkpoint()
		case s.opts.Fsync == FsyncEverySec:
			_ = s.syncStream()
		}
	}
}

// fail records err, if it is the first, and returns it.
func (s *Store) fail(err error) error {
	if err == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failLocked(err)
}

func (s *Store) failLocked(err error) error {
	if s.failure == nil {
		s.failure = err
		s.counters.DiskErrors++
		s.logLater(zerolog.ErrorLevel, "the store cannot be written; still serving what it holds").Err(err)
		s.behind.announce()
	}
	return err
}

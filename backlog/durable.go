package backlog

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
)

// Sync makes all that was appended durable. Appends go on meanwhile.
func (s *Store) Sync() error {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()

	s.writeMu.Lock()
	err := s.sealActive()
	target, newFiles := s.whole, s.newFiles
	s.mu.Lock()
	if s.syncFailed {
		err = s.failure
	}
	var views []view
	for _, b := range s.unsynced {
		views = append(views, b.view())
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
		if active == nil || v.blob != active.blob {
			s.unsynced = slices.DeleteFunc(s.unsynced, func(b *blob) bool { return b == v.blob })
			v.blob.release()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range views {
		v.blob.syncedRecords = v.records
	}
	s.synced = target
	return nil
}

// inDoubt needs mu. It reports whether a failed fsync may have cost a part of b.
func (s *Store) inDoubt(b *blob) bool {
	return s.syncFailed && b.Snapshot == nil && b.To > s.synced.Offset
}

func (s *Store) fsync(views []view, newFiles bool) error {
	for _, v := range views {
		if err := v.blob.syncFiles(); err != nil {
			return err
		}
	}
	if newFiles {
		return s.fs.SyncDir()
	}
	return nil
}

func (b *blob) syncFiles() error {
	if err := b.files.data.Sync(); err != nil {
		return err
	}
	return b.files.index.Sync()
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
	m := s.manifest
	m.Current = s.Current.durable(s.synced)
	if m.Trimming = !s.space.closing && (s.space.deleting || s.space.used > s.budget(0)/2); !m.Trimming {
		s.space.trimming = 0
	}
	text, err := m.encode()
	doomed := s.doomed
	s.doomed, s.changed = nil, false
	s.space.overhead = manifestOverhead(len(text))
	s.mu.Unlock()

	if err == nil {
		err = writeManifest(s.fs, text)
	}
	s.mu.Lock()
	if err != nil {
		defer s.mu.Unlock()
		s.doomed, s.changed = append(s.doomed, doomed...), true
		if err = fmt.Errorf("writing the manifest: %w", err); vfs.Exhausted(err) {
			return err // the caller knows whether appends can go on without it
		}
		return s.failLocked(err)
	}
	if s.committed = m.Current.End.Offset; m.Trimming {
		s.space.trimming = m.Revision
	}
	s.mu.Unlock()
	for _, b := range doomed {
		s.unlink(b)
	}
	return nil
}

func (s *Store) checkpoint() error {
	if err := s.Sync(); err != nil {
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
		// A manifest that came without an fsync has cleared changed, but left full segments open.
		changed, failed := s.changed || len(s.unsynced) > 1, s.failure != nil
		s.mu.Unlock()
		s.writeMu.Unlock()
		// Errors stay in s.failure, where the writer finds them.
		switch {
		case failed:
		case changed:
			_ = s.checkpoint()
		case s.opts.Fsync == FsyncEverySec:
			_ = s.Sync()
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
		s.opts.Log.Error().Err(err).Msg("the store cannot be written; still serving what it holds")
	}
	return err
}

// Prepare readies the store for a new link: it drops an unfinished unit and
// mends an earlier failure. While it returns an error, nothing can be appended.
func (s *Store) Prepare() error {
	s.writeMu.Lock()
	s.mu.Lock()
	failure, clean := s.failure, s.head == s.Current.End.Offset
	s.mu.Unlock()
	s.writeMu.Unlock()
	if failure == nil && clean {
		return nil
	}
	if failure != nil {
		if err := s.regainRoom(); err != nil {
			return err
		}
	}
	if err := s.mend(); err != nil {
		return err
	}
	if failure != nil {
		s.opts.Log.Info().Int64("offset", int64(s.Written())).Msg("the store can be written again")
	}
	return nil
}

// mend ends the files at the last boundary that can be trusted, and commits.
func (s *Store) mend() error {
	err := s.Sync()
	s.mu.Lock()
	at, lost := s.Current.End, s.syncFailed
	if lost && s.synced.Offset < at.Offset {
		at = s.synced
	}
	s.mu.Unlock()
	if err != nil && !lost {
		return s.fail(err)
	}
	s.restart(at, ErrLostTail, nil)
	if err := s.commit(); err != nil {
		return s.fail(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failure = nil
	return nil
}

// restart cuts the current generation at a durable boundary and has the next
// append begin a new segment there. Readers past it stop with why. Within the
// same step it calls also, if set, which may replace the generation.
func (s *Store) restart(at mark, why error, also func()) {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.releaseWriter()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.doom(s.Current.cut(at))
	for _, b := range s.Current.Segments {
		b.Records, b.open = b.syncedRecords, block{}
	}
	s.stopReaders(why, func(r *Reader) bool { return r.past(at.Offset) })
	if also != nil {
		also()
	}
	end := s.Current.End
	s.whole, s.head, s.synced, s.syncFailed, s.inherited = end, end.Offset, end, false, false
	s.committed = min(s.committed, end.Offset)
	s.written.Store(int64(end.Offset))
	s.TailSerial, s.changed, s.space.reshaped = s.NextSerial, true, s.Revision
}

// doom needs mu. The blobs are deleted once a manifest without them is durable.
func (s *Store) doom(blobs []*blob) {
	for _, b := range blobs {
		b.gone = true
	}
	s.doomed = append(s.doomed, blobs...)
}

// Package backlog is psyncd's store: snapshots and the stream after them, on
// disk, with the history of replication ids. docs/store.md has the format.
//
// One goroutine at a time is the writer, and calls Prepare, Append, AppendPart,
// Flush, Fork, Rewind and Incoming.Replace. All else may be called from anywhere.
package backlog

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// Fsync says when the stream is made durable. Snapshots, the manifest and
// finished segments always are.
type Fsync int

// The fsync policies.
const (
	FsyncEverySec Fsync = iota
	FsyncAlways
	FsyncNo
)

// Options configure a Store. The zero value gives the defaults.
type Options struct {
	// MaxDisk is the budget for all of the store's files.
	MaxDisk int64
	Fsync   Fsync
	// RestoreWindow is how far back a snapshot is kept in preference to all else.
	RestoreWindow time.Duration
	// WriteBehind takes the disk out of Append, unless Fsync is FsyncAlways: the
	// bytes wait in a bounded tail in memory, from which Readers get them too.
	WriteBehind bool
	Log         zerolog.Logger

	// For tests: another disk, no goroutines of the store's own, and how often
	// to halve the least sizes of a segment and of the room for the stream.
	fs     vfs.FS
	manual bool
	shrink int
}

// Store is an open store. Its locks are taken in the order of their fields.
type Store struct {
	opts Options
	dir  string
	fs   vfs.FS
	lock io.Closer

	roomMu   sync.Mutex // one eviction at a time
	commitMu sync.Mutex // one manifest at a time
	syncMu   sync.Mutex // one fsync at a time, and none during a cut

	writeMu  sync.Mutex
	active   *appender // nil until the next append makes a segment
	whole    mark      // the last boundary in the files; ahead of End only under FsyncAlways
	head     Offset    // the last byte in the files
	unsynced []*blob   // written since the last fsync; each holds its files
	newFiles bool      // the folder has changed since the last fsync

	written atomic.Int64 // the last boundary that is in the index too

	mu sync.Mutex
	manifest
	synced    mark
	committed Offset // the End in the manifest on disk
	changed   bool   // the manifest on disk is out of date
	doomed    []*blob
	asides    []aside
	readers   map[*Reader]struct{}
	space     space
	// failure stops appends until Prepare has mended it. After a failed fsync,
	// nothing past synced is believed to be on disk.
	failure    error
	syncFailed bool
	// inherited says that all past synced was read from the disk at start-up. No
	// failed fsync can lose that, and the last process may have acknowledged it.
	inherited bool
	closed    bool
	counters  Counters

	wake chan struct{}
	stop context.CancelFunc
	jobs sync.WaitGroup
}

// Counters only grow.
type Counters struct {
	DamagedFiles, DiskErrors, ScrubbedBytes int64
}

// Open opens the store in dir, or makes one. It reads only what was written
// after the last manifest. If the disk cannot be written, the store still opens
// and serves, and State reports the failure.
func Open(dir string, opts Options) (*Store, error) {
	s := &Store{opts: opts, dir: dir, fs: opts.fs, readers: map[*Reader]struct{}{}, wake: make(chan struct{}, 1)}
	if err := s.open(); err != nil {
		if s.lock != nil {
			_ = s.lock.Close()
		}
		return nil, fmt.Errorf("opening the store in %s: %w", dir, err)
	}
	ctx, stop := context.WithCancel(context.Background())
	if s.stop = stop; !opts.manual {
		s.jobs.Go(func() { s.keepDurable(ctx) })
		s.jobs.Go(func() { s.keepRoom(ctx) })
		s.jobs.Go(func() { s.keepScrubbing(ctx) })
	}
	return s, nil
}

func (s *Store) open() (err error) {
	if s.fs == nil {
		if err := os.MkdirAll(s.dir, 0o700); err != nil {
			return err
		}
		// A new folder's own name must be durable too. We may not be allowed to read its parent.
		_ = vfs.Dir(filepath.Join(s.dir, "..")).SyncDir()
		s.fs = vfs.Dir(s.dir)
	}
	// Before the lock file is made, so that a newer store is left as it was.
	if _, _, err := readManifest(s.fs); errors.Is(err, ErrNewerFormat) {
		return err
	}
	if s.lock, err = s.fs.Lock(lockName); err != nil {
		return err
	}
	return s.recover()
}

// Close makes everything durable and stops all Readers.
func (s *Store) Close() error {
	s.stop()
	s.jobs.Wait()
	s.mu.Lock()
	s.stopReaders(ErrClosed, func(*Reader) bool { return true })
	s.space.closing = true
	s.mu.Unlock()
	err := s.mend()
	s.commitMu.Lock()
	s.mu.Lock()
	s.closed, s.failure = true, ErrClosed
	s.mu.Unlock()
	s.commitMu.Unlock()

	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.releaseWriter()
	return errors.Join(err, s.lock.Close())
}

// State is the store at one moment.
type State struct {
	History
	// DB is the database selected at End.
	DB int
	// Synced is the last offset that would survive a power loss.
	Synced Offset
	// Snapshot is the newest usable one, or nil. SnapshotSize is its size, or
	// that of the last there was. RestoreFrom is when the oldest was taken.
	Snapshot     *Snapshot
	SnapshotSize int64
	RestoreFrom  time.Time

	Used, Budget int64
	// Failure is why the store cannot be written now.
	Failure error
	// Trouble says that the disk is failing although appends may go on: a call
	// has hung for some seconds, or reads fail.
	Trouble error
	// WindowCut says that the budget has cut the restore window short.
	WindowCut bool

	Readers, Previous int
	Counters
}

// State returns the store's state.
func (s *Store) State() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	g := s.Current
	state := State{
		History: g.history(), DB: g.End.DB, Synced: min(s.synced.Offset, g.End.Offset), SnapshotSize: g.SnapshotSize,
		Used: s.space.used + s.space.overhead, Budget: s.budget(0), Failure: s.failure,
		Readers: len(s.readers), Previous: len(s.Previous), Counters: s.counters,
	}
	for _, b := range g.Snapshots {
		if g.usable(b) {
			if state.Snapshot == nil {
				state.RestoreFrom = b.Snapshot.Taken
			}
			state.Snapshot = b.Snapshot
		}
	}
	return state
}

// Written is the last offset that would survive the death of the process.
func (s *Store) Written() Offset { return Offset(s.written.Load()) }

// Arrival returns when the byte after offset arrived, or the first byte held if
// that one is gone. It is zero if there is no such byte.
func (s *Store) Arrival(offset Offset) time.Time {
	s.mu.Lock()
	offset = max(offset, s.Current.Start)
	b := s.Current.segmentAfter(offset)
	if b == nil || offset >= s.Current.End.Offset {
		s.mu.Unlock()
		return time.Time{}
	}
	v := b.view()
	s.mu.Unlock()
	// Damage is for readers and the scrub to report.
	if b.acquire(s.fs.Open) != nil {
		return time.Time{}
	}
	defer b.release()
	if n, err := v.find(offset); err == nil {
		if found, err := v.block(n); err == nil {
			return found.time()
		}
	}
	return time.Time{}
}

// Note returns what SetNote stored under key.
func (s *Store) Note(key string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.Notes[key]
}

// SetNote durably keeps a small value for the caller; an empty one deletes it.
// After an error the note is in force, and is written once the disk allows.
func (s *Store) SetNote(key, value string) error {
	s.mu.Lock()
	if s.Notes[key] == value {
		s.mu.Unlock()
		return nil
	}
	if s.Notes == nil {
		s.Notes = map[string]string{}
	}
	if s.Notes[key] = value; value == "" {
		delete(s.Notes, key)
	}
	s.mu.Unlock()
	return s.commit()
}

func (s *Store) path(name string) string { return filepath.Join(s.dir, name) }

// newBlob needs mu.
func (s *Store) newBlob() *blob {
	s.NextSerial++
	return &blob{Serial: s.NextSerial - 1}
}

func (s *Store) position() replstream.Position {
	s.mu.Lock()
	defer s.mu.Unlock()
	return replstream.Position{ID: s.Current.ID, Offset: s.Current.End.Offset}
}

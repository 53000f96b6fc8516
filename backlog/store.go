// Package backlog is psyncd's store: snapshots and the stream after them, on
// disk, with the history of replication ids. docs/store.md has the format.
//
// One goroutine at a time is the writer, and calls Prepare, Append, AppendPart,
// Flush, Fork, Rewind, Join and Incoming.Replace. All else may be called from anywhere.
//
// A link calls Prepare once. Then for each run of whole units it calls Append,
// hands the bytes to the live replicas, and calls Flush. A unit passes three marks:
//
//	End      Readers get it                   once Append returns
//	Written  it survives the process's death  once Flush returns; with WriteBehind, soon or after Drain
//	Synced   it survives a power loss         after Sync, or by the fsync policy
//
// The packages under internal know nothing of Store, and each only those before it:
//
//	files      data files and their indexes
//	tail       the stream that waits in memory
//	manifest   the histories, their file, and what the copy on disk allows
//	survey     what a folder holds
//	retention  what goes first, as a pure function
//
// Store puts them together under its locks. Its files are:
//
//	the writer  behind, append, durable, incoming, fork, rewind, move, join, clock
//	deleting    janitor, which alone removes files; space, the account; losses, the log
//	reading     reader, read, arrival; archive* and verify, from outside the process
//	faults      health (hangs), mend (failed writes), unreadable (read errors), damage, scrub, recover
package backlog

import (
	"cmp"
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

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/retention"
	"github.com/psyncd/psyncd/backlog/internal/tail"
	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

const lockName = "psyncd.lock"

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
	// haste is how often to halve the times after which the disk counts as failing.
	haste int
}

func (o *Options) wait(d time.Duration) time.Duration { return d >> o.haste }

// Store is an open store. Its locks are taken in the order of their fields:
// tailMu, janitorMu, commitMu, syncMu, writeMu, mu. An Incoming's filesMu comes
// after janitorMu, and the locks of a blob and of the watch come last.
//
// All but mu may be held while the disk hangs. The lock mu is never held over a
// call to the disk or the log, and with WriteBehind an append needs no other.
type Store struct {
	opts Options
	dir  string
	fs   vfs.FS
	lock io.Closer

	tailMu    sync.Mutex // one goroutine at a time moves the tail to the files, or cuts them
	janitorMu sync.Mutex // one eviction at a time, and none during a rewind
	commitMu  sync.Mutex // one manifest at a time
	syncMu    sync.Mutex // one fsync at a time, and none during a cut

	writeMu  sync.Mutex
	active   *files.Appender // nil until the next append makes a segment
	whole    files.Mark      // the last boundary in the files; ahead of End only under FsyncAlways
	head     Offset          // the last byte in the files
	unsynced []*files.Blob   // written since the last fsync; each holds its files
	newFiles bool            // the folder has changed since the last fsync

	written atomic.Int64 // the last boundary that is in the index too

	mu quietMutex
	contents
	ledger   manifest.Ledger
	tail     tail.Tail
	clock    clock
	synced   files.Mark
	doomed   []*files.Blob
	asides   []retention.Aside
	incoming []*Incoming
	suspects []*suspect
	readers  map[*Reader]struct{}
	space    space
	// expected says that the unit after from ends at to or before.
	expected struct{ from, to Offset }
	// failure stops appends until Prepare has mended it. After a failed fsync,
	// nothing past synced is believed to be on disk.
	failure    error
	syncFailed bool
	// inherited says that all past synced was read from the disk at start-up. No
	// failed fsync can lose that, and the last process may have acknowledged it.
	inherited bool
	// closing turns callers away; closed says that the folder is no longer ours.
	closing, closed bool
	counters        Counters

	behind behind
	watch  watch
	// Readers near the end have threads of their own, since theirs are reads from the cache.
	nearThreads, farThreads chan struct{}
	lateArrivals            atomic.Int32

	wake chan struct{} // the janitor
	stop context.CancelFunc
	jobs sync.WaitGroup
}

// contents is what the next manifest will say.
type contents = manifest.Manifest

// Counters only grow.
type Counters struct {
	DamagedFiles, DiskErrors, ScrubbedBytes int64
}

// Open opens the store in dir, or makes one. It reads only what was written
// after the last manifest. If the disk cannot be written, the store still opens
// and serves, and State reports the failure.
func Open(dir string, opts Options) (*Store, error) {
	s := &Store{opts: opts, dir: dir, fs: opts.fs, readers: map[*Reader]struct{}{}, wake: make(chan struct{}, 1)}
	s.behind = newBehind(opts.WriteBehind && opts.Fsync != FsyncAlways)
	s.tail = tail.Tail{BatchSize: files.BlockSize >> opts.shrink, Limit: tail.TailLimit >> (2 * opts.shrink)}
	s.nearThreads, s.farThreads = make(chan struct{}, readThreads), make(chan struct{}, readThreads)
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
		s.jobs.Go(func() { s.keepRetrying(ctx) })
		s.jobs.Go(func() { s.keepWatching(ctx) })
		s.jobs.Go(func() { s.keepWriting(ctx) })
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
	if _, _, err := manifest.Read(s.fs); errors.Is(err, ErrNewerFormat) {
		return err
	}
	if s.lock, err = s.fs.Lock(lockName); err != nil {
		return err
	}
	return s.recover()
}

// Close makes everything durable and stops all Readers. If the disk hangs it
// gives up with an error, and the folder stays locked until the disk returns.
func (s *Store) Close() error {
	s.mu.Lock()
	s.stopReaders(ErrClosed, func(*Reader) bool { return true })
	s.closing = true
	s.behind.announce()
	s.mu.Unlock()
	if s.stop(); s.opts.manual {
		return s.close()
	}
	return s.whileDiskMoves(s.close)
}

func (s *Store) close() error {
	s.jobs.Wait()
	s.tailMu.Lock()
	defer s.tailMu.Unlock()
	s.mu.Lock()
	unwritten := s.tail.Size() > 0
	s.mu.Unlock()
	var err error
	if unwritten {
		err = s.mendAll()
	}
	s.mu.Lock()
	s.ledger.Final = true
	s.mu.Unlock()
	err = cmp.Or(err, s.mend())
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
	// DB is the database selected at End, or UnknownDB.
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
	hist, end, now := s.Current, s.end(), s.now()
	state := State{
		History: s.held(), DB: hist.DBAt(end), Synced: min(s.synced.Offset, hist.End.Offset), SnapshotSize: hist.SnapshotSize,
		Used: s.space.total(), Budget: s.budget(0), Failure: s.failure, Trouble: s.trouble(), WindowCut: s.windowCut(now),
		Readers: len(s.readers), Previous: len(s.Previous), Counters: s.counters,
	}
	if newest := hist.Newest(); newest != nil {
		state.Snapshot, state.RestoreFrom = newest.Snapshot, s.clock.wall(hist.Oldest().Snapshot.Taken)
		if s.clock.lead > 0 {
			state.Snapshot = new(*newest.Snapshot)
			state.Snapshot.Taken = s.clock.wall(state.Snapshot.Taken)
		}
	}
	return state
}

// Written is the last offset that would survive the death of the process.
func (s *Store) Written() Offset { return Offset(s.written.Load()) }

// Note returns what SetNote stored under key.
func (s *Store) Note(key string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.Notes[key]
}

// SetNote durably keeps a small value for the caller; an empty one deletes it.
// After an error the note is in force, and is written once the disk allows.
// With WriteBehind it does not wait for a disk that hangs.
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
	s.ledger.Stale = true
	s.mu.Unlock()
	if s.opts.WriteBehind {
		return s.unlessHung(s.commit)
	}
	return s.commit()
}

func (s *Store) path(name string) string { return filepath.Join(s.dir, name) }

// newBlob needs mu.
func (s *Store) newBlob() *files.Blob {
	s.NextSerial++
	return &files.Blob{Serial: s.NextSerial - 1}
}

func (s *Store) position() replstream.Position {
	s.mu.Lock()
	defer s.mu.Unlock()
	return replstream.Position{ID: s.Current.ID, Offset: s.end().Offset}
}

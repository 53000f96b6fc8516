// Package files is the store's data files and their indexes: their names, how
// they are written and checked, and what counts as damage. Its types have locks only for
// open files and checks; the store's lock guards whatever else changes.
package files

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"sync"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// Offset is replstream's.
type Offset = replstream.Offset

// Blob is a data file and its index: a segment of the stream, or a snapshot.
// Bytes in the data file never change. The fields with a JSON name are the
// manifest's. The store's lock guards those that change.
type Blob struct {
	// Serial is never used twice in a store.
	Serial uint64 `json:"serial"`
	// The blob holds (From, To]; a snapshot counts from 0. After a cut, the
	// files go on past To.
	From Offset `json:"from"`
	To   Offset `json:"to"`
	// Records counts the index records that are final.
	Records int64 `json:"records"`
	// Boundary is set if a segment starts at a unit boundary.
	Boundary *Mark     `json:"boundary,omitempty"`
	Snapshot *Snapshot `json:"snapshot,omitempty"`

	// Open is the block that still grows, and empty if there is none.
	Open          Block `json:"-"`
	SyncedRecords int64 `json:"-"`
	DiskSize      int64 `json:"-"`
	// Gone says that it is no longer part of the store.
	Gone bool `json:"-"`

	Files handles `json:"-"`
	Trust trust   `json:"-"`
}

// How the names of the store's files end.
const (
	SegmentSuffix  = ".seg"
	SnapshotSuffix = ".rdb"
	IndexSuffix    = ".idx"
	DamagedSuffix  = ".damaged"
	AbandonSuffix  = ".abandoned.aof"
)

// BaseName is a file's name without its suffix.
func BaseName(offset Offset, serial uint64) string {
	return fmt.Sprintf("psyncd-%020d-%d", offset, serial)
}

// ownName matches every file that the store makes, bar the manifest and the lock.
var ownName = regexp.MustCompile(`^psyncd-(\d{20})-([1-9]\d*)((?:\.seg|\.rdb|\.idx)(?:\.damaged)?|\.abandoned\.aof)$`)

// ParseName takes apart the name of one of the store's files.
func ParseName(name string) (offset Offset, serial uint64, suffix string, ok bool) {
	m := ownName.FindStringSubmatch(name)
	if m == nil {
		return 0, 0, "", false
	}
	n, offsetErr := strconv.ParseUint(m[1], 10, 62)
	serial, serialErr := strconv.ParseUint(m[2], 10, 62)
	return Offset(n), serial, m[3], offsetErr == nil && serialErr == nil
}

// Base is the BaseName of both its files.
func (b *Blob) Base() string {
	if b.Snapshot != nil {
		return BaseName(b.Snapshot.Offset, b.Serial)
	}
	return BaseName(b.From, b.Serial)
}

// IndexName is the name of its index.
func (b *Blob) IndexName() string { return b.Base() + IndexSuffix }

// DataName is the name of its data file.
func (b *Blob) DataName() string {
	if b.Snapshot != nil {
		return b.Base() + SnapshotSuffix
	}
	return b.Base() + SegmentSuffix
}

// handles are a blob's open files, shared by its users and closed by the last.
type handles struct {
	// opening is taken before mu, and is held while the files are being opened.
	// mu guards the rest and is never held over a call to the disk, so a user can
	// leave while an open hangs.
	opening, mu sync.Mutex
	users       int
	Data, Index vfs.File
}

// join counts another user, if the files are open.
func (h *handles) join() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.users > 0 {
		h.users++
	}
	return h.users > 0
}

// Acquire opens the files, with fs.Open or fs.Create, unless they are open.
func (b *Blob) Acquire(open func(string) (vfs.File, error)) error {
	h := &b.Files
	h.opening.Lock()
	defer h.opening.Unlock()
	if h.join() {
		return nil
	}
	data, err := open(b.DataName())
	if err != nil {
		return ReadFailure(b.DataName(), err)
	}
	index, err := open(b.IndexName())
	if err != nil {
		return errors.Join(ReadFailure(b.IndexName(), err), data.Close())
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.Data, h.Index, h.users = data, index, 1
	return nil
}

// Release follows each Acquire that succeeded.
func (b *Blob) Release() {
	if closeFiles := b.Leave(); closeFiles != nil {
		closeFiles()
	}
}

// Leave is release, but returns the closing to its caller if that was the last user.
func (b *Blob) Leave() (closeFiles func()) {
	h := &b.Files
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.users--; h.users > 0 {
		return nil
	}
	data, index := h.Data, h.Index
	// What must be durable has been fsynced, which reports what Close could.
	return func() { _, _ = data.Close(), index.Close() }
}

// NoLimit is past every offset.
const NoLimit = Offset(math.MaxInt64)

// Snapshot describes a stored RDB file.
type Snapshot struct {
	// Offset is the last stream byte whose effect it contains.
	Offset Offset    `json:"offset"`
	Size   int64     `json:"size"`
	Taken  time.Time `json:"taken"`
	// Version is the RDB's magic, and DB the database selected at Offset.
	Version string `json:"version"`
	DB      int    `json:"db"`
	Empty   bool   `json:"empty,omitempty"`
	Source  string `json:"source"`
}

// Mark is a unit boundary, with the database selected there.
type Mark struct {
	Offset Offset `json:"offset"`
	DB     int    `json:"db"`
}

// SyncFiles makes both files durable. They must be acquired.
func (b *Blob) SyncFiles() error {
	if err := b.Files.Data.Sync(); err != nil {
		return err
	}
	return b.Files.Index.Sync()
}

// Consistent reports whether what a manifest says of it can be true.
func (b *Blob) Consistent() bool {
	return b != nil && b.From >= 0 && b.To >= b.From && b.Records >= 0 && b.Records <= math.MaxInt32
}

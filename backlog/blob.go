package backlog

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"sync"

	"github.com/psyncd/psyncd/internal/vfs"
)

// blob is a data file and its index: a segment of the stream, or a snapshot.
// Bytes in the data file never change. The exported fields are the manifest's.
// Store.mu guards those that change.
type blob struct {
	// Serial is never used twice in a store.
	Serial uint64 `json:"serial"`
	// The blob holds (From, To]; a snapshot counts from 0. After a cut, the
	// files go on past To.
	From Offset `json:"from"`
	To   Offset `json:"to"`
	// Records counts the index records that are final.
	Records int64 `json:"records"`
	// Boundary is set if a segment starts at a unit boundary.
	Boundary *mark     `json:"boundary,omitempty"`
	Snapshot *Snapshot `json:"snapshot,omitempty"`

	open          block // the block that still grows; empty if there is none
	syncedRecords int64
	diskSize      int64
	gone          bool // no longer part of the store

	files handles
	trust trust
}

const (
	segmentSuffix  = ".seg"
	snapshotSuffix = ".rdb"
	indexSuffix    = ".idx"
	damagedSuffix  = ".damaged"
	abandonSuffix  = ".abandoned.aof"
)

func baseName(offset Offset, serial uint64) string {
	return fmt.Sprintf("psyncd-%020d-%d", offset, serial)
}

// ownName matches every file that the store makes, bar the manifest and the lock.
var ownName = regexp.MustCompile(`^psyncd-(\d{20})-([1-9]\d*)((?:\.seg|\.rdb|\.idx)(?:\.damaged)?|\.abandoned\.aof)$`)

func parseName(name string) (offset Offset, serial uint64, suffix string, ok bool) {
	m := ownName.FindStringSubmatch(name)
	if m == nil {
		return 0, 0, "", false
	}
	n, offsetErr := strconv.ParseUint(m[1], 10, 62)
	serial, serialErr := strconv.ParseUint(m[2], 10, 62)
	return Offset(n), serial, m[3], offsetErr == nil && serialErr == nil
}

func (b *blob) base() string {
	if b.Snapshot != nil {
		return baseName(b.Snapshot.Offset, b.Serial)
	}
	return baseName(b.From, b.Serial)
}

func (b *blob) indexName() string { return b.base() + indexSuffix }

func (b *blob) dataName() string {
	if b.Snapshot != nil {
		return b.base() + snapshotSuffix
	}
	return b.base() + segmentSuffix
}

// handles are a blob's open files, shared by its users and closed by the last.
type handles struct {
	// opening is taken before mu, and is held while the files are being opened.
	// mu guards the rest and is never held over a call to the disk, so a user can
	// leave while an open hangs.
	opening, mu sync.Mutex
	users       int
	data, index vfs.File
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

// acquire opens the files, with fs.Open or fs.Create, unless they are open.
func (b *blob) acquire(open func(string) (vfs.File, error)) error {
	h := &b.files
	h.opening.Lock()
	defer h.opening.Unlock()
	if h.join() {
		return nil
	}
	data, err := open(b.dataName())
	if err != nil {
		return readFailure(b.dataName(), err)
	}
	index, err := open(b.indexName())
	if err != nil {
		return errors.Join(readFailure(b.indexName(), err), data.Close())
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.data, h.index, h.users = data, index, 1
	return nil
}

func (b *blob) release() {
	if closeFiles := b.leave(); closeFiles != nil {
		closeFiles()
	}
}

// leave is release, but returns the closing to its caller if that was the last user.
func (b *blob) leave() (closeFiles func()) {
	h := &b.files
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.users--; h.users > 0 {
		return nil
	}
	data, index := h.data, h.index
	// What must be durable has been fsynced, which reports what Close could.
	return func() { _, _ = data.Close(), index.Close() }
}

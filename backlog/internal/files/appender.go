package files

import (
	"hash/crc32"
	"time"
)

// Appender writes a blob. It keeps its own account, which show hands to readers.
type Appender struct {
	Blob    *Blob
	To      Offset
	records int64
	open    Block
	opened  time.Time
	// stale says that the open block's record is behind its data.
	stale bool
	// spilled is the most that a failed write has left past to.
	spilled int
	record  [RecordSize]byte
}

// NewAppender starts a blob whose files are acquired and empty.
func NewAppender(b *Blob) *Appender { return &Appender{Blob: b, To: b.From} }

// Write appends p. A block never has a unit boundary in it without ending at
// one, so the stream can be cut back to its last boundary between records.
func (a *Appender) Write(p []byte, whole bool, db int, now time.Time) error {
	if a.open.Whole != whole || a.open.To-a.open.From >= BlockSize || now.Sub(a.opened) >= BlockAge {
		if err := a.Seal(); err != nil {
			return err
		}
	}
	if _, err := a.Blob.Files.Data.WriteAt(p, int64(a.To-a.Blob.From)); err != nil {
		a.spilled = max(a.spilled, len(p))
		return err
	}
	if a.open.Empty() {
		a.open, a.opened = Block{From: a.To}, now
	}
	a.To = a.To.Add(len(p))
	a.open.To, a.open.arrived, a.open.Whole, a.open.DB = a.To, now.UnixMilli(), whole, db
	a.open.crc = crc32.Update(a.open.crc, castagnoli, p)
	a.stale = true
	return nil
}

// Flush writes the open block's record, over its earlier version.
func (a *Appender) Flush() error {
	if !a.stale {
		return nil
	}
	a.open.encode(&a.record, a.Blob.Serial)
	if _, err := a.Blob.Files.Index.WriteAt(a.record[:], a.records*RecordSize); err != nil {
		return err
	}
	a.stale = false
	return nil
}

// Seal makes the open block final. It precedes every fsync, so that a durable
// record is never written again.
func (a *Appender) Seal() error {
	if a.open.Empty() {
		return nil
	}
	if err := a.Flush(); err != nil {
		return err
	}
	a.records++
	a.open = Block{}
	return nil
}

// Show needs the store's lock. It returns by how much the files have grown.
func (a *Appender) Show() (grown int64) {
	b := a.Blob
	b.To, b.Records, b.Open = a.To, a.records, a.open
	size := int64(a.To-b.From) + int64(a.spilled) + (a.records+1)*RecordSize
	grown, b.DiskSize = size-b.DiskSize, size
	return grown
}

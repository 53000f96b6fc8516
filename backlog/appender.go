package backlog

import (
	"hash/crc32"
	"time"
)

// appender writes a blob. It keeps its own account, which show hands to readers.
type appender struct {
	blob    *blob
	to      Offset
	records int64
	open    block
	opened  time.Time
	// stale says that the open block's record is behind its data.
	stale bool
	// spilled is the most that a failed write has left past to.
	spilled int
	record  [recordSize]byte
}

func newAppender(b *blob) *appender { return &appender{blob: b, to: b.From} }

// write appends p. A block never has a unit boundary in it without ending at
// one, so the stream can be cut back to its last boundary between records.
func (a *appender) write(p []byte, whole bool, db int, now time.Time) error {
	if a.open.whole != whole || a.open.to-a.open.from >= blockSize || now.Sub(a.opened) >= blockAge {
		if err := a.seal(); err != nil {
			return err
		}
	}
	if _, err := a.blob.files.data.WriteAt(p, int64(a.to-a.blob.From)); err != nil {
		a.spilled = max(a.spilled, len(p))
		return err
	}
	if a.open.empty() {
		a.open, a.opened = block{from: a.to}, now
	}
	a.to = a.to.Add(len(p))
	a.open.to, a.open.arrived, a.open.whole, a.open.db = a.to, now.UnixMilli(), whole, db
	a.open.crc = crc32.Update(a.open.crc, castagnoli, p)
	a.stale = true
	return nil
}

// flush writes the open block's record, over its earlier version.
func (a *appender) flush() error {
	if !a.stale {
		return nil
	}
	a.open.encode(&a.record, a.blob.Serial)
	if _, err := a.blob.files.index.WriteAt(a.record[:], a.records*recordSize); err != nil {
		return err
	}
	a.stale = false
	return nil
}

// seal makes the open block final. It precedes every fsync, so that a durable
// record is never written again.
func (a *appender) seal() error {
	if a.open.empty() {
		return nil
	}
	if err := a.flush(); err != nil {
		return err
	}
	a.records++
	a.open = block{}
	return nil
}

// show needs Store.mu. It returns by how much the files have grown.
func (a *appender) show() (grown int64) {
	b := a.blob
	b.To, b.Records, b.open = a.to, a.records, a.open
	size := int64(a.to-b.From) + int64(a.spilled) + (a.records+1)*recordSize
	grown, b.diskSize = size-b.diskSize, size
	return grown
}

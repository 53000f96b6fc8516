package manifest

import "github.com/psyncd/psyncd/backlog/internal/files"

// Ledger knows what the manifest on disk says, and so what may be done to the
// files before the next one is written. The store's lock guards it.
//
// Retention deletes a file first and leaves it out of a manifest later. After a
// crash, recovery must tell such a gap from damage. It accepts the gap only if
// the manifest has Trimming set and by that manifest the file was expendable.
// So a file may be deleted only while the manifest on disk has Trimming, lists
// the newest snapshot, and was written after the history last changed its shape.
type Ledger struct {
	// Stale says that the store has changed since the last manifest was begun.
	Stale bool
	// End is where the current history ends in the manifest on disk, and
	// revision is that manifest's.
	End      Offset
	revision uint64
	// trimming says that it has Trimming set, and so has any that is being written.
	trimming bool
	// WantsTrimming has the next manifest set Trimming, since a deletion waits for it.
	WantsTrimming bool
	// shapeRevision and idRevision are the first revisions to know of the last
	// new snapshot or cut, and of the last new id.
	shapeRevision, idRevision uint64
	// Final says that the store is closing. Its last manifest allows no deletions.
	Final bool
}

// Reshaped notes a new snapshot or a cut, made after the manifest of that revision was begun.
func (l *Ledger) Reshaped(revision uint64) { l.Stale, l.shapeRevision = true, revision+1 }

// Renamed notes a new id in the same way.
func (l *Ledger) Renamed(revision uint64) { l.Stale, l.idRevision = true, revision+1 }

// IDUnsaved reports whether the manifest on disk has yet to learn of a new id.
func (l *Ledger) IDUnsaved() bool { return l.revision < l.idRevision }

// Begin returns Trimming for a new manifest. A store that is getting full sets
// it ahead of need, so that deletions seldom wait for a manifest.
func (l *Ledger) Begin(gettingFull bool) (trimming bool) {
	trimming = !l.Final && (l.WantsTrimming || gettingFull)
	l.Stale, l.trimming = false, l.trimming && trimming
	return trimming
}

// Saved notes that m is durable.
func (l *Ledger) Saved(m *Manifest) {
	l.End, l.revision, l.trimming = m.Current.End.Offset, m.Revision, m.Trimming
}

// AllowsDeletion reports whether recovery would agree with retention on what is
// expendable, given the snapshot in service or nil.
func (l *Ledger) AllowsDeletion(newest *files.Blob) bool {
	return l.trimming && l.revision >= l.shapeRevision && (newest == nil || newest.Snapshot.Offset <= l.End)
}

package backlog

// ledger knows what the manifest on disk says, and so what may be done to the
// files before the next one is written. Store.mu guards it.
//
// Retention deletes a file first and leaves it out of a manifest later. After a
// crash, recovery must tell such a gap from damage. It accepts the gap only if
// the manifest has Trimming set and by that manifest the file was expendable.
// So a file may be deleted only while the manifest on disk has Trimming, lists
// the newest snapshot, and was written after the history last changed its shape.
type ledger struct {
	// stale says that the store has changed since the last manifest was begun.
	stale bool
	// end is where the current history ends in the manifest on disk, and
	// revision is that manifest's.
	end      Offset
	revision uint64
	// trimming says that it has Trimming set, and so has any that is being written.
	trimming bool
	// wantsTrimming has the next manifest set Trimming, since a deletion waits for it.
	wantsTrimming bool
	// shapeRevision and idRevision are the first revisions to know of the last
	// new snapshot or cut, and of the last new id.
	shapeRevision, idRevision uint64
	// final says that the store is closing. Its last manifest allows no deletions.
	final bool
}

// reshaped notes a new snapshot or a cut, made after the manifest of that revision was begun.
func (l *ledger) reshaped(revision uint64) { l.stale, l.shapeRevision = true, revision+1 }

// renamed notes a new id in the same way.
func (l *ledger) renamed(revision uint64) { l.stale, l.idRevision = true, revision+1 }

func (l *ledger) idUnsaved() bool { return l.revision < l.idRevision }

// begin returns Trimming for a new manifest. A store that is getting full sets
// it ahead of need, so that deletions seldom wait for a manifest.
func (l *ledger) begin(gettingFull bool) (trimming bool) {
	trimming = !l.final && (l.wantsTrimming || gettingFull)
	l.stale, l.trimming = false, l.trimming && trimming
	return trimming
}

// saved notes that m is durable.
func (l *ledger) saved(m *manifest) {
	l.end, l.revision, l.trimming = m.Current.End.Offset, m.Revision, m.Trimming
}

// allowsDeletion reports whether recovery would agree with retention on what is
// expendable, given the snapshot in service or nil.
func (l *ledger) allowsDeletion(newest *blob) bool {
	return l.trimming && l.revision >= l.shapeRevision && (newest == nil || newest.Snapshot.Offset <= l.end)
}

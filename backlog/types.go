package backlog

import (
	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
)

// Format is the version of the store's files that this release writes.
const Format = manifest.Format

type (
	// Snapshot describes a stored RDB file: its Offset, Size, Version and Source, when it
	// was Taken, whether it is Empty, and the DB that is selected at its offset.
	Snapshot = files.Snapshot
	// Damage is an error: the File of the store is missing, cut short or changed, as Err says.
	Damage = files.Damage
	// Rewind records that the stream in (Offset, Reached] was abandoned, and the File that has it.
	Rewind = manifest.Rewind
)

var (
	// ErrNewerFormat marks a store that a later release wrote.
	ErrNewerFormat = manifest.ErrNewerFormat
	// ErrUnreadable marks a read error that is not damage, or not yet. The Reader
	// stays valid, and the call is worth another try.
	ErrUnreadable = files.ErrUnreadable
)

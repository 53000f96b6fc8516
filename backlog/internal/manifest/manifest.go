// Package manifest is the file that names what is durable: the histories in it,
// how it is read and replaced, and what the copy on disk allows. It has no lock.
package manifest

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// Offset is replstream's.
type Offset = replstream.Offset

const (
	// Format is the version of the store's files that this release writes.
	Format = 1

	TempName    = "psyncd.meta.tmp"
	maxManifest = 256 << 20
	Name        = "psyncd.meta"
)

// The manifest is kept twice, so that damage to one file loses nothing.
var Names = [...]string{Name, Name + ".copy"}

// ErrNewerFormat marks a store that a later release wrote.
var ErrNewerFormat = errors.New("the store has a newer format")

// Manifest names what is durable. Replacing it is the store's one atomic step.
type Manifest struct {
	Revision uint64   `json:"revision"`
	Current  *History `json:"current"`
	// Previous lists replaced histories, oldest first.
	Previous []*History `json:"previous,omitempty"`
	// Segments from TailSerial on may carry Current past its End.
	TailSerial uint64            `json:"tail_serial"`
	NextSerial uint64            `json:"next_serial"`
	Notes      map[string]string `json:"notes,omitempty"`
	// Trimming says that the oldest files may be deleted ahead of the next revision.
	Trimming bool `json:"trimming,omitempty"`
	// LargestSnapshot is the size that the automatic budget follows.
	LargestSnapshot int64 `json:"largest_snapshot,omitempty"`
	// LostUntil is the time of the latest restore point that the budget has taken.
	LostUntil time.Time `json:"lost_until,omitzero"`
	Moves     []Move    `json:"moves,omitempty"`
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Envelope stays the same in every format.
type Envelope struct {
	Format int             `json:"format"`
	CRC    uint32          `json:"crc32c"`
	Store  json.RawMessage `json:"store"`
}

// Sum is what CRC should be.
func (e Envelope) Sum() uint32 {
	return crc32.Update(uint32(e.Format), castagnoli, e.Store)
}

// Encode returns the text of a manifest's file.
func Encode(m *Manifest) ([]byte, error) {
	store, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	e := Envelope{Format: Format, Store: store}
	return fmt.Appendf(nil, "{\"format\":%d,\"crc32c\":%d,\"store\":%s}\n", e.Format, e.Sum(), store), nil
}

// Decode also returns the format that the file claims, even if it is damaged.
func Decode(name string, text []byte) (m *Manifest, format int, err error) {
	var e Envelope
	if json.Unmarshal(text, &e) != nil || e.CRC != e.Sum() || e.Format < 1 {
		return nil, e.Format, files.Damagef(name, "it fails its checksum")
	}
	if e.Format > Format {
		return nil, e.Format, newerFormat(e.Format)
	}
	m = new(Manifest)
	if err := json.Unmarshal(e.Store, m); err != nil {
		return nil, e.Format, files.Damagef(name, "%v", err)
	}
	if m.Current == nil || slices.ContainsFunc(Histories(m), func(h *History) bool { return !h.consistent() }) ||
		slices.ContainsFunc(m.Moves, func(mv Move) bool { return !mv.consistent() }) {
		return nil, e.Format, files.Damagef(name, "it contradicts itself")
	}
	return m, e.Format, nil
}

func newerFormat(format int) error {
	return fmt.Errorf("%w: %d, where this release reads up to %d; run a newer psyncd or use another --dir",
		ErrNewerFormat, format, Format)
}

// Histories lists the replaced ones, and then the current.
func Histories(m *Manifest) []*History { return append(slices.Clip(m.Previous), m.Current) }

func (m Move) consistent() bool {
	_, _, suffix, _ := files.ParseName(m.File)
	return suffix == files.AbandonSuffix && m.Size >= 0 && len(m.Segments) > 0 &&
		!slices.ContainsFunc(m.Segments, func(b *files.Blob) bool { return !b.Consistent() || b.Snapshot != nil })
}

func (h *History) consistent() bool {
	if h == nil || h.Start < 0 || h.Start > h.End.Offset {
		return false
	}
	if _, err := replstream.ParseID(string(h.ID)); err != nil && (h.ID != "" || len(h.Blobs()) > 0) {
		return false
	}
	for _, b := range h.Blobs() {
		if !b.Consistent() {
			return false
		}
	}
	at := h.Start
	for i, b := range h.Segments {
		if b.Snapshot != nil || b.From > at || (i > 0 && b.From != at) {
			return false
		}
		at = b.To
	}
	return at == h.End.Offset && !slices.ContainsFunc(h.Snapshots, func(b *files.Blob) bool {
		return b.Snapshot == nil || b.From != 0 || int64(b.To) != b.Snapshot.Size
	})
}

// Read returns the latest good copy and what is wrong with the other.
// It returns nil if neither exists.
func Read(dir vfs.FS) (best *Manifest, found []*files.Damage, err error) {
	missing, claimed := 0, 0
	var unreadable *files.ReadError
	for _, name := range Names {
		var m *Manifest
		text, err := ReadFile(dir, name)
		if errors.Is(err, fs.ErrNotExist) {
			missing++
		}
		if err == nil {
			var format int
			m, format, err = Decode(name, text)
			claimed = max(claimed, format)
		}
		var damage *files.Damage
		switch {
		case errors.As(err, &damage):
			found = append(found, damage)
		case errors.As(err, &unreadable) && unreadable.BlamesFile():
			// The other copy will do: nothing relies on a manifest until both are written.
		case err != nil:
			return nil, nil, err
		case best == nil || m.Revision > best.Revision:
			best = m
		}
	}
	switch {
	case missing == len(Names):
		return nil, nil, nil
	case best == nil && unreadable != nil:
		return nil, nil, unreadable
	case best == nil && claimed > Format:
		return nil, nil, newerFormat(claimed)
	case best == nil:
		return nil, nil, fmt.Errorf("%w, and %w; %s", found[0], found[1], StartAfresh)
	case missing > 0 && best.Current.ID == "":
		found = nil // a crash between the first two writes
	}
	return best, found, nil
}

// An older manifest is no cure: it would put later stream under its own id.
const StartAfresh = "move the folder away to start with a full sync"

// ReadFile returns the text of one copy.
func ReadFile(dir vfs.FS, name string) ([]byte, error) {
	f, err := dir.Open(name)
	if err != nil {
		return nil, files.ReadFailure(name, err)
	}
	defer func() { _ = f.Close() }()
	text, err := io.ReadAll(io.NewSectionReader(f, 0, maxManifest))
	if err != nil {
		return nil, files.ReadFailure(name, err)
	}
	return text, nil
}

// Write durably replaces both copies, one after the other.
func Write(dir vfs.FS, text []byte) error {
	for _, name := range Names {
		f, err := dir.Create(TempName)
		if err != nil {
			return err
		}
		if _, err = f.WriteAt(text, 0); err == nil {
			err = f.Sync()
		}
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
		if err := dir.Rename(TempName, name); err != nil {
			return err
		}
	}
	return dir.SyncDir()
}

// draft is a manifest as it stood at one moment. Taking it is quick, and the
// rest of the work needs no lock.
type draft struct {
	Manifest
	synced files.Mark
	// extents has what can still change of the current history's segments.
	extents []extent
}

type extent struct {
	to      Offset
	records int64
}

// NewDraft needs the store's lock. The slices of a history are never changed in place, so
// a shallow copy of each will do.
func NewDraft(m *Manifest, synced files.Mark) draft {
	d := draft{Manifest: *m, synced: synced, extents: make([]extent, len(m.Current.Segments))}
	d.Current, d.Previous, d.Notes, d.Moves = new(*m.Current), nil, maps.Clone(m.Notes), slices.Clone(m.Moves)
	for _, h := range m.Previous {
		d.Previous = append(d.Previous, new(*h))
	}
	for i, b := range m.Current.Segments {
		d.extents[i] = extent{b.To, b.SyncedRecords}
	}
	return d
}

// Finish returns the manifest, whose current history ends where it is durable.
func (d draft) Finish() *Manifest {
	segments := make([]*files.Blob, len(d.extents))
	for i, b := range d.Current.Segments {
		segments[i] = &files.Blob{Serial: b.Serial, From: b.From, To: d.extents[i].to, Records: d.extents[i].records, Boundary: b.Boundary}
	}
	d.Current.Segments = segments
	d.Current.Cut(d.synced)
	return &d.Manifest
}

// Move is the part of a rewind's abandoned writes that had no room to be copied.
// Each segment is deleted as soon as it is in the file. The fields are the manifest's.
type Move struct {
	// File is durable up to Size, and Segments follow there.
	File     string        `json:"file"`
	Size     int64         `json:"size"`
	Segments []*files.Blob `json:"segments"`
}

package backlog

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// Format is the version of the store's files that this release writes.
	Format = 1

	lockName     = "psyncd.lock"
	tempName     = "psyncd.meta.tmp"
	maxManifest  = 256 << 20
	manifestName = "psyncd.meta"
)

// The manifest is kept twice, so that damage to one file loses nothing.
var manifestNames = [...]string{manifestName, manifestName + ".copy"}

// ErrNewerFormat marks a store that a later release wrote.
var ErrNewerFormat = errors.New("the store has a newer format")

// manifest names what is durable. Replacing it is the store's one atomic step.
type manifest struct {
	Revision uint64   `json:"revision"`
	Current  *history `json:"current"`
	// Previous lists replaced histories, oldest first.
	Previous []*history `json:"previous,omitempty"`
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
	Moves     []move    `json:"moves,omitempty"`
}

// envelope stays the same in every format.
type envelope struct {
	Format int             `json:"format"`
	CRC    uint32          `json:"crc32c"`
	Store  json.RawMessage `json:"store"`
}

func (e envelope) sum() uint32 { return crc32.Update(uint32(e.Format), castagnoli, e.Store) }

func (m *manifest) encode() ([]byte, error) {
	store, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	e := envelope{Format: Format, Store: store}
	return fmt.Appendf(nil, "{\"format\":%d,\"crc32c\":%d,\"store\":%s}\n", e.Format, e.sum(), store), nil
}

// decodeManifest also returns the format that the file claims, even if it is damaged.
func decodeManifest(name string, text []byte) (m *manifest, format int, err error) {
	var e envelope
	if json.Unmarshal(text, &e) != nil || e.CRC != e.sum() || e.Format < 1 {
		return nil, e.Format, damagef(name, "it fails its checksum")
	}
	if e.Format > Format {
		return nil, e.Format, newerFormat(e.Format)
	}
	m = new(manifest)
	if err := json.Unmarshal(e.Store, m); err != nil {
		return nil, e.Format, damagef(name, "%v", err)
	}
	if m.Current == nil || slices.ContainsFunc(m.histories(), func(g *history) bool { return !g.consistent() }) ||
		slices.ContainsFunc(m.Moves, func(mv move) bool { return !mv.consistent() }) {
		return nil, e.Format, damagef(name, "it contradicts itself")
	}
	return m, e.Format, nil
}

func newerFormat(format int) error {
	return fmt.Errorf("%w: %d, where this release reads up to %d; run a newer psyncd or use another --dir",
		ErrNewerFormat, format, Format)
}

func (m *manifest) histories() []*history { return append(slices.Clip(m.Previous), m.Current) }

func (b *blob) consistent() bool {
	return b != nil && b.From >= 0 && b.To >= b.From && b.Records >= 0 && b.Records <= math.MaxInt32
}

func (m move) consistent() bool {
	_, _, suffix, _ := parseName(m.File)
	return suffix == abandonSuffix && m.Size >= 0 && len(m.Segments) > 0 &&
		!slices.ContainsFunc(m.Segments, func(b *blob) bool { return !b.consistent() || b.Snapshot != nil })
}

func (g *history) consistent() bool {
	if g == nil || g.Start < 0 || g.Start > g.End.Offset {
		return false
	}
	if _, err := replstream.ParseID(string(g.ID)); err != nil && (g.ID != "" || len(g.blobs()) > 0) {
		return false
	}
	for _, b := range g.blobs() {
		if !b.consistent() {
			return false
		}
	}
	at := g.Start
	for i, b := range g.Segments {
		if b.Snapshot != nil || b.From > at || (i > 0 && b.From != at) {
			return false
		}
		at = b.To
	}
	return at == g.End.Offset && !slices.ContainsFunc(g.Snapshots, func(b *blob) bool {
		return b.Snapshot == nil || b.From != 0 || int64(b.To) != b.Snapshot.Size
	})
}

// readManifest returns the latest good copy and what is wrong with the other.
// It returns nil if neither exists.
func readManifest(dir vfs.FS) (best *manifest, found []*Damage, err error) {
	missing, claimed := 0, 0
	var unreadable *readError
	for _, name := range manifestNames {
		var m *manifest
		text, err := readFile(dir, name)
		if errors.Is(err, fs.ErrNotExist) {
			missing++
		}
		if err == nil {
			var format int
			m, format, err = decodeManifest(name, text)
			claimed = max(claimed, format)
		}
		var damage *Damage
		switch {
		case errors.As(err, &damage):
			found = append(found, damage)
		case errors.As(err, &unreadable) && unreadable.blamesFile():
			// The other copy will do: nothing relies on a manifest until both are written.
		case err != nil:
			return nil, nil, err
		case best == nil || m.Revision > best.Revision:
			best = m
		}
	}
	switch {
	case missing == len(manifestNames):
		return nil, nil, nil
	case best == nil && unreadable != nil:
		return nil, nil, unreadable
	case best == nil && claimed > Format:
		return nil, nil, newerFormat(claimed)
	case best == nil:
		return nil, nil, fmt.Errorf("%w, and %w; %s", found[0], found[1], startAfresh)
	case missing > 0 && best.Current.ID == "":
		found = nil // a crash between the first two writes
	}
	return best, found, nil
}

// An older manifest is no cure: it would put later stream under its own id.
const startAfresh = "move the folder away to start with a full sync"

func readFile(dir vfs.FS, name string) ([]byte, error) {
	f, err := dir.Open(name)
	if err != nil {
		return nil, readFailure(name, err)
	}
	defer func() { _ = f.Close() }()
	text, err := io.ReadAll(io.NewSectionReader(f, 0, maxManifest))
	if err != nil {
		return nil, readFailure(name, err)
	}
	return text, nil
}

func writeManifest(dir vfs.FS, text []byte) error {
	for _, name := range manifestNames {
		f, err := dir.Create(tempName)
		if err != nil {
			return err
		}
		if _, err = f.WriteAt(text, 0); err == nil {
			err = f.Sync()
		}
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
		if err := dir.Rename(tempName, name); err != nil {
			return err
		}
	}
	return dir.SyncDir()
}

// draft is a manifest as it stood at one moment. Taking it is quick, and the
// rest of the work needs no lock.
type draft struct {
	manifest
	synced mark
	// extents has what can still change of the current history's segments.
	extents []extent
}

type extent struct {
	to      Offset
	records int64
}

// draft needs Store.mu. The slices of a history are never changed in place, so
// a shallow copy of each will do.
func (m *manifest) draft(synced mark) draft {
	d := draft{manifest: *m, synced: synced, extents: make([]extent, len(m.Current.Segments))}
	d.Current, d.Previous, d.Notes, d.Moves = new(*m.Current), nil, maps.Clone(m.Notes), slices.Clone(m.Moves)
	for _, g := range m.Previous {
		d.Previous = append(d.Previous, new(*g))
	}
	for i, b := range m.Current.Segments {
		d.extents[i] = extent{b.To, b.syncedRecords}
	}
	return d
}

// finish returns the manifest, whose current history ends where it is durable.
func (d draft) finish() *manifest {
	segments := make([]*blob, len(d.extents))
	for i, b := range d.Current.Segments {
		segments[i] = &blob{Serial: b.Serial, From: b.From, To: d.extents[i].to, Records: d.extents[i].records, Boundary: b.Boundary}
	}
	d.Current.Segments = segments
	d.Current.cut(d.synced)
	return &d.manifest
}

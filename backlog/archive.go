package backlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/survey"
	"github.com/psyncd/psyncd/internal/vfs"
)

var (
	// ErrNoStore marks a folder that psyncd has never served from.
	ErrNoStore = errors.New("there is no psyncd store")
	// ErrChanged says that a running psyncd has deleted a file since ReadArchive.
	ErrChanged = errors.New("the running psyncd has deleted this part of the store meanwhile")
)

// Archive is a store as it stood at one moment, seen from outside. It takes no
// lock and changes nothing, so a psyncd may be running on the folder.
type Archive struct {
	// Histories has the current one first, then those it replaced, newest first.
	// It is empty before the first sync.
	Histories []*Archived
	// Damage lists files that are missing or short, and a bad copy of the
	// manifest. Histories are split around them. Only Verify finds all damage.
	Damage []*Damage
	// Torn is set if the current history ends early, at a bad block.
	Torn *Damage
	// SetAside names the files that psyncd has found damaged and no longer uses.
	SetAside []string

	fs         vfs.FS
	pace       pace
	tailSerial uint64
}

// pace is how long a reader waits to tell a writer's work from damage.
type pace struct {
	// poll separates two looks at the folder, and limit bounds them all. A finding
	// that lasts for damageAfter, in a folder that does not change, is damage.
	poll, damageAfter, limit time.Duration
}

// A running store rewrites its manifest within about a second of a deletion.
var livePace = pace{poll: 20 * time.Millisecond, damageAfter: 3 * time.Second, limit: 30 * time.Second}

// ReadArchive looks at the store in dir. If it finds damage, it takes a few
// seconds to make sure that this is not a running psyncd at work.
func ReadArchive(ctx context.Context, dir string) (*Archive, error) {
	a, err := readArchive(ctx, vfs.Dir(dir), livePace)
	switch {
	case errors.Is(err, ErrNoStore):
		return nil, fmt.Errorf("%w in %s; give the --dir of psyncd serve", err, dir)
	case err != nil:
		return nil, fmt.Errorf("reading the store in %s: %w", dir, err)
	}
	return a, nil
}

func readArchive(ctx context.Context, dir vfs.FS, pace pace) (*Archive, error) {
	if err := expectStore(dir); err != nil {
		return nil, err
	}
	sv, err := stableSurvey(ctx, dir, pace)
	if err != nil {
		return nil, err
	}
	a := &Archive{Damage: sv.Found, Torn: sv.Torn, fs: dir, pace: pace, tailSerial: sv.TailSerial}
	for _, name := range slices.Sorted(maps.Keys(sv.Sizes)) {
		if _, _, suffix, ours := files.ParseName(name); ours && strings.HasSuffix(suffix, files.DamagedSuffix) {
			a.SetAside = append(a.SetAside, name)
		}
	}
	// The survey puts the parts of a split history last, whatever their age.
	slices.SortStableFunc(sv.Previous, func(a, b *manifest.History) int { return cmp.Compare(b.LastSerial(), a.LastSerial()) })
	for _, hist := range slices.Insert(sv.Previous, 0, sv.Current) {
		if hist.ID != "" {
			a.Histories = append(a.Histories, newArchived(a, hist, sv))
		}
	}
	return a, nil
}

// expectStore tells a wrong folder from a store that has lost its manifest.
func expectStore(dir vfs.FS) error {
	m, _, err := manifest.Read(dir)
	if m != nil || err != nil {
		if _, listErr := dir.List(); listErr != nil {
			return listErr // such as a file given for a folder
		}
		return err
	}
	sizes, err := dir.List()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for name := range sizes {
		if _, _, _, ours := files.ParseName(name); ours {
			return fmt.Errorf("%w, and %w; %s", &Damage{File: manifest.Names[0], Err: fs.ErrNotExist},
				&Damage{File: manifest.Names[1], Err: fs.ErrNotExist}, manifest.StartAfresh)
		}
	}
	return ErrNoStore
}

// suspicion is a finding that a writer may yet explain.
type suspicion struct {
	since    time.Time
	revision uint64
	sizes    map[string]int64
}

// proven reports whether a writer, if there is one, has had its chance. The
// first manifest after a deletion may have been encoded before it; the second was not.
func (s suspicion) proven(sv *survey.Survey, file *Damage, pace pace) bool {
	switch age := time.Since(s.since); {
	case sv.Revision >= s.revision+2:
		return age >= pace.damageAfter/10
	case file == sv.Torn || !errors.Is(file, fs.ErrNotExist) || maps.Equal(s.sizes, sv.Sizes):
		return age >= pace.damageAfter
	default: // a writer is at work, and may be stuck in an fsync
		return age >= pace.limit/2
	}
}

// stableSurvey repeats the survey until one saw a single manifest from start
// to end, and has no findings but lasting ones.
func stableSurvey(ctx context.Context, dir vfs.FS, pace pace) (*survey.Survey, error) {
	suspects := map[string]suspicion{}
	for start, wait := time.Now(), pace.poll; time.Since(start) < pace.limit; wait = min(wait+wait/4, pace.damageAfter/10) {
		sv, err := survey.Take(dir, func(string) bool { return true }) // this changes nothing, and what is lost is told
		if err != nil {
			return nil, err
		}
		if sv.Torn == nil {
			sv.Torn = sv.Unindexed(dir, maxUnindexed)
		}
		after, _, err := manifest.Read(dir)
		if err != nil {
			return nil, err
		}
		stable := after != nil && after.Revision == sv.Revision
		lasting := map[string]suspicion{}
		for _, damage := range append(slices.Clip(sv.Found), sv.Torn) {
			if damage == nil {
				continue
			}
			s, known := suspects[damage.Error()]
			if !known {
				s = suspicion{time.Now(), sv.Revision, sv.Sizes}
			}
			lasting[damage.Error()], stable = s, stable && s.proven(sv, damage, pace)
		}
		if suspects = lasting; stable {
			return sv, nil
		}
		if err := sleep(ctx, wait); err != nil {
			return nil, err
		}
	}
	return nil, errors.New("it changes faster than it can be read; try again, or stop psyncd")
}

// maxUnindexed is more than a writer ever has in a segment ahead of its index.
const maxUnindexed = 1 << 20

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}

// open acquires a blob's files, and tells deletion by a running store from loss.
func (a *Archive) open(ctx context.Context, b *files.Blob) error {
	err := b.Acquire(a.fs.Open)
	var damage *Damage
	if !errors.Is(err, fs.ErrNotExist) || !errors.As(err, &damage) {
		return err
	}
	sv, err := stableSurvey(ctx, a.fs, a.pace)
	if err != nil {
		return err
	}
	_, setAside := sv.Sizes[damage.File+files.DamagedSuffix]
	if setAside || slices.ContainsFunc(append(slices.Clip(sv.Found), sv.Torn), func(d *Damage) bool { return d != nil && d.File == damage.File }) {
		return damage
	}
	return fmt.Errorf("%s: %w", damage.File, ErrChanged)
}

// rereads is how often a read of the growing segment may fail before it counts.
const rereads = 5

// steadily runs read again after a read error, or if it may have met the last record of an index
// while that was being rewritten. Nothing else in a file ever changes.
func (a *Archive) steadily(ctx context.Context, b *files.Blob, read func() error) error {
	for try := 0; ; try++ {
		err := read()
		growing := b.Snapshot == nil && b.Serial >= a.tailSerial
		if again := errors.Is(err, ErrUnreadable) || (growing && errors.As(err, new(*Damage))); !again || try == rereads {
			return err
		}
		if err := sleep(ctx, a.pace.poll/4<<try); err != nil {
			return err
		}
	}
}

// inspect runs read on a blob with its files open.
func (a *Archive) inspect(ctx context.Context, b *files.Blob, read func(files.View) error) error {
	if err := a.open(ctx, b); err != nil {
		return err
	}
	defer b.Release()
	return a.steadily(ctx, b, func() error { return read(b.View()) })
}

package backlog

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// trial is a store on a faulty disk, fed from a model as the proxy would.
type trial struct {
	t    failer
	opts Options
	disk *faultfs.FS
	m    *model
	s    *Store
	log  bytes.Buffer

	// settled is the state after the last step that succeeded, and promised the
	// last that was seen under each id since.
	settled  State
	promised map[replstream.ID]promise
	// deletedUnannounced says that an append needed room when no manifest could be written.
	deletedUnannounced bool
}

type promise struct {
	State
	written Offset
}

// smallStore has segments of 2 KiB, and room for about eight of them.
var smallStore = Options{MaxDisk: 32 << 10, shrink: 5}

func newTrial(t failer, opts Options) *trial {
	t.Helper()
	tr := &trial{t: t, opts: opts, disk: faultfs.New(), m: newModel()}
	tr.must(tr.open())
	return tr
}

// on returns a trial, yet to be opened, with the same past on another disk.
func (tr *trial) on(disk *faultfs.FS) *trial {
	return &trial{t: tr.t, opts: tr.opts, disk: disk, m: tr.m.clone()}
}

func (tr *trial) must(errs ...error) {
	tr.t.Helper()
	if err := errors.Join(errs...); err != nil {
		tr.t.Fatalf("%v\nlog:\n%sfiles: %v", err, &tr.log, slices.Sorted(maps.Keys(tr.disk.Files())))
	}
}

func (tr *trial) expect(ok bool, format string, args ...any) {
	tr.t.Helper()
	if !ok {
		tr.must(fmt.Errorf(format, args...))
	}
}

func (tr *trial) open() (err error) {
	opts := tr.opts
	opts.fs, opts.manual, opts.Log = tr.disk, true, zerolog.New(zerolog.SyncWriter(&tr.log))
	if tr.s, err = Open("store", opts); err == nil {
		tr.settle()
	}
	return err
}

// close also checks that no file stays open.
func (tr *trial) close() {
	tr.t.Helper()
	tr.must(tr.s.Close())
	tr.expect(tr.disk.Handles() == 0, "%d files are still open", tr.disk.Handles())
}

// files returns the names with that ending, in order of offset.
func (tr *trial) files(suffix string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(tr.disk.Files())), func(name string) bool { return !strings.HasSuffix(name, suffix) })
}

func (tr *trial) settle() {
	tr.settled, tr.promised = tr.s.State(), map[replstream.ID]promise{}
	tr.observe()
}

// observe notes what the store would acknowledge now.
func (tr *trial) observe() {
	tr.t.Helper()
	now := promise{tr.s.State(), tr.s.Written()}
	tr.expect(now.Synced >= tr.promised[now.ID].Synced, "Synced fell from %d to %d", tr.promised[now.ID].Synced, now.Synced)
	tr.expect(now.Synced <= now.End && now.written <= now.End, "Synced %d or Written %d is past the end, %d", now.Synced, now.written, now.End)
	tr.promised[now.ID] = now
}

// kept returns an error unless a store that was opened after a crash is true,
// and has all that was promised.
func (tr *trial) kept(after *Store, loss faultfs.Loss) error {
	got := after.State()
	want, known := tr.promised[got.ID]
	switch {
	case !known:
		return fmt.Errorf("it went back to the id %q", got.ID)
	case got.End < want.Synced:
		return fmt.Errorf("it ends at %d, but %d was synced", got.End, want.Synced)
	case loss == faultfs.Kill && got.End < want.written:
		return fmt.Errorf("it ends at %d, but %d was written", got.End, want.written)
	case got.Start > want.Start:
		return fmt.Errorf("it starts at %d, but held %d", got.Start, want.Start)
	case got.Snapshot == nil && want.Snapshot != nil && (tr.settled.Snapshot != nil || got.ID != tr.settled.ID):
		return errors.New("it has lost its snapshot")
	case got.ID == tr.settled.ID && len(got.Earlier) != len(want.Earlier):
		return fmt.Errorf("its earlier ids are %v, not %v", got.Earlier, want.Earlier)
	case got.Failure != nil:
		return got.Failure
	}
	if err := tr.m.served(after); err != nil {
		return err
	}
	// Deletions that reach the disk out of order look like a lost file.
	if after.State().DamagedFiles > 0 && loss != faultfs.Scramble && !tr.deletedUnannounced {
		return errors.New("it took the crash for damage")
	}
	return nil
}

// survives opens what a crash has left, and checks it.
func (tr *trial) survives(image *faultfs.FS, loss faultfs.Loss, when string) *trial {
	tr.t.Helper()
	after := tr.on(image)
	after.opts.MaxDisk *= 2 // so that nothing is missing for the budget's sake
	err := after.open()
	if err == nil {
		err = tr.kept(after.s, loss)
	}
	if err != nil {
		after.must(fmt.Errorf("%s, %s: %w", loss, when, err))
	}
	return after
}

// accounted checks that the store counts every file, and stays within its budget.
func (tr *trial) accounted() {
	tr.t.Helper()
	sizes, err := tr.disk.Crash(faultfs.Kill, 0).List()
	tr.must(err)
	st, used := tr.s.State(), tr.disk.Used()
	// An index is counted with the record that may come next, and a failed write in full.
	excess := tr.s.space.used - (used - sizes[manifest.Names[0]] - sizes[manifest.Names[1]] - sizes[manifest.TempName])
	tr.expect(excess >= 0 && excess <= files.RecordSize*int64(len(sizes)/2)+2500*st.DiskErrors && used <= min(st.Used, st.Budget),
		"%d bytes on disk, %d in the account (%d too many for the files), a budget of %d", used, st.Used, excess, st.Budget)
}

// step is something that the proxy does, from wherever the store stands.
type step func(*trial) error

func (tr *trial) run(steps ...step) *trial {
	tr.t.Helper()
	for _, step := range steps {
		tr.must(step(tr))
		tr.observe()
		tr.settle()
	}
	return tr
}

func times(n int, steps ...step) []step { return slices.Repeat(steps, n) }

var (
	doSync       step = func(tr *trial) error { return tr.s.Sync() }
	doCheckpoint step = func(tr *trial) error { return tr.s.checkpoint() }
	doPrepare    step = func(tr *trial) error { return tr.s.Prepare() }
	doTrim       step = func(tr *trial) error { tr.s.trim(2 * tr.s.space.segmentSize.Load()); return nil }
	doScrub      step = func(tr *trial) error { tr.s.scrub(func(int64) bool { return true }); return nil }
	// nextBlock needs the clock of a synctest bubble.
	nextBlock step = func(*trial) error { time.Sleep(files.BlockAge); return nil }
)

// feed appends n units at once.
func feed(n, size int) step {
	return func(tr *trial) error {
		p, end := tr.m.next(tr.s.position(), n, size)
		if err := tr.s.Append(p, end.DB); err != nil {
			return err
		}
		if err := tr.s.Flush(); err != nil {
			return err
		}
		if written := tr.s.Written(); written != end.Offset && tr.s.State().Failure == nil {
			return fmt.Errorf("%d is written, want %d", written, end.Offset)
		}
		return nil
	}
}

// feedParts appends a unit in parts, with steps after each; with finish, all of it.
func feedParts(parts, size int, finish bool, between ...step) step {
	return func(tr *trial) error {
		p, end := tr.m.next(tr.s.position(), 1, size)
		for part := len(p) / parts; len(p) >= 2*part; p = p[part:] {
			if err := tr.s.AppendPart(p[:part]); err != nil {
				return err
			}
			for _, step := range between {
				if err := step(tr); err != nil {
					return err
				}
			}
		}
		if !finish {
			return nil
		}
		if err := tr.s.Append(p, end.DB); err != nil {
			return err
		}
		return tr.s.Flush()
	}
}

func (tr *trial) receive(at replstream.Position, db, size int, keep func(*Incoming, Snapshot) error) error {
	source, data := tr.m.dump(at, size)
	in, err := tr.s.Receive(at, int64(size))
	if err != nil {
		return err
	}
	defer in.Close()
	for part := range slices.Chunk(data, size/2+1) {
		if _, err := in.Write(part); err != nil {
			return err
		}
	}
	return keep(in, Snapshot{Source: source, DB: db, Taken: time.Now()})
}

func fullSync(offset Offset, size int) step {
	return func(tr *trial) error {
		at := replstream.Position{ID: tr.m.begin(files.Mark{Offset: offset, DB: 3}), Offset: offset}
		return tr.receive(at, 3, size, (*Incoming).Replace)
	}
}

// refresh adds a snapshot that is some units old.
func refresh(units, size int) step {
	return func(tr *trial) error {
		at := tr.s.position()
		boundary := tr.m.back(at, units)
		at.Offset = boundary.Offset
		return tr.receive(at, boundary.DB, size, (*Incoming).Add)
	}
}

// failover follows a new master that has some units more than we do.
func failover(ahead int) step {
	return func(tr *trial) error {
		at := tr.s.position()
		_, end := tr.m.next(at, ahead, 20)
		at.Offset = end.Offset
		return tr.s.Fork(tr.m.promote(at))
	}
}

// rewind follows a new master that lacks some units, and checks that they were saved.
func rewind(units int) step {
	return func(tr *trial) error {
		end := tr.s.position()
		at := tr.m.back(end, units)
		path, err := tr.s.Rewind(tr.m.promote(replstream.Position{ID: end.ID, Offset: at.Offset}))
		if err != nil {
			return err
		}
		want := append(replstream.AppendRequest(nil, "SELECT", fmt.Sprint(at.DB)), tr.m.between(end.ID, at.Offset, end.Offset)...)
		if got := tr.disk.Crash(faultfs.LoseAll, 0).Files()[strings.TrimPrefix(path, "store/")]; !bytes.Equal(got, want) {
			return fmt.Errorf("%s durably has %d bytes, not the %d abandoned ones", path, len(got), len(want))
		}
		return nil
	}
}

package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/rdbstream"
)

// ExportOptions say what to export, and where to.
type ExportOptions struct {
	History int
	Point   Point
	Out     string
	// Force replaces a file at Out.
	Force bool
	// Progress counts the bytes read from the store.
	Progress func(done, total int64)
}

// Exported describes a finished export.
type Exported struct {
	File    string `json:"file"`
	Size    int64  `json:"size_bytes"`
	History int    `json:"history"`
	// Offset is where the file ends. It is before Asked if that lies inside a unit.
	Offset Offset `json:"offset"`
	Asked  Offset `json:"asked_offset"`
	// Time is when the last of its data arrived.
	Time           time.Time `json:"time"`
	SnapshotOffset Offset    `json:"snapshot_offset"`
	RDBVersion     string    `json:"rdb_version"`

	expiries expiries
}

// Export writes an append-only file with the data as it stood at a point: the
// newest snapshot at or before it, and the whole units after that.
func (s Store) Export(ctx context.Context, opts ExportOptions) (done Exported, err error) {
	out, err := createOutput(opts.Out, s.Dir, opts.Force)
	if err != nil {
		return done, err
	}
	defer out.discard()
	err = s.read(ctx, func(a *backlog.Archive) (err error) {
		done, err = s.export(ctx, a, out.file, opts)
		return err
	})
	if err != nil {
		return done, err
	}
	if warning := done.expiries.warning(); warning != nil {
		s.Warn(warning)
	}
	return done, out.publish()
}

func (s Store) export(ctx context.Context, a *backlog.Archive, file truncatable, opts ExportOptions) (Exported, error) {
	h, err := pick(a, opts.History)
	if err != nil {
		return Exported{}, err
	}
	if err := s.checkPoint(h, opts.Point); err != nil {
		return Exported{}, err
	}
	offset, ok, err := s.resolve(ctx, h, opts.Point)
	switch {
	case err != nil:
		return Exported{}, err
	case !ok:
		return Exported{}, s.outOfRange(ctx, a, opts.History, opts.Point)
	case opts.Point == Point{Offset: End} && opts.History == 0 && a.Torn != nil:
		return Exported{}, stopShort(a.Torn, offset)
	}
	for i, snapshot := range slices.Backward(h.Snapshots) {
		if snapshot.Offset > offset {
			continue
		}
		done := Exported{File: opts.Out, History: opts.History, Asked: offset, SnapshotOffset: snapshot.Offset, RDBVersion: snapshot.Version}
		err = writeAOF(ctx, h, i, file, &done, opts.Progress)
		var bad badSnapshot
		if !errors.As(err, &bad) || i == 0 {
			return done, withLaterSnapshot(err, h, offset)
		}
		s.Warn(fmt.Errorf("%w; starting from an older snapshot", err))
	}
	return Exported{}, err
}

func stopShort(damage error, good Offset) error {
	return fmt.Errorf("%w; --offset %d takes what comes before that", damage, good)
}

// badSnapshot is damage, or a slot import, that an older snapshot may get round.
type badSnapshot struct{ error }

func (b badSnapshot) Unwrap() error { return b.error }

// writeAOF replaces the content of file with a snapshot and the stream up to done.Asked.
func writeAOF(ctx context.Context, h *backlog.Archived, i int, file truncatable, done *Exported, progress func(done, total int64)) error {
	snapshot := h.Snapshots[i]
	// Opened first, so that a running psyncd may delete it during the long copy.
	commands, err := h.OpenStream(ctx, snapshot.Offset, done.Asked)
	if err != nil {
		return err
	}
	defer commands.Close()
	w := newAOFWriter(file)
	point, _ := reachedAt(ctx, h, done.Asked) // the copy will meet any damage
	w.expiries = newExpiries(latest(point, snapshot.Taken), time.Now())
	if err := w.rollBack(); err != nil {
		return err
	}
	m := &meter{total: snapshot.Size + int64(done.Asked-snapshot.Offset), progress: progress, w: w}
	if err := copySnapshot(ctx, h, i, m); errors.As(err, new(*backlog.Damage)) || errors.Is(err, rdbstream.ErrImporting) {
		return badSnapshot{err}
	} else if err != nil {
		return err
	}

	m.src = commands
	done.Offset, err = w.writeStream(&stream{ctx: ctx, src: m, offset: snapshot.Offset}, snapshot.DB)
	if errors.As(err, new(*backlog.Damage)) {
		return stopShort(err, done.Offset)
	} else if err != nil {
		return err
	}
	if done.Size, done.Time = w.size, snapshot.Taken.Truncate(time.Millisecond); done.Offset > snapshot.Offset {
		done.Time = w.arrived
	}
	done.expiries = w.expiries
	return nil
}

func copySnapshot(ctx context.Context, h *backlog.Archived, i int, m *meter) error {
	if err := checkLoadable(ctx, h, i); err != nil {
		return err
	}
	rdb, err := h.OpenSnapshot(ctx, i)
	if err != nil {
		return err
	}
	defer rdb.Close()
	for m.src = rdb; ; {
		data, _, err := m.Next(ctx)
		if err != nil {
			return atEnd(err)
		}
		m.w.write(data)
		m.w.expiries.scanSnapshot(data)
	}
}

// meter is a source that reports progress, and ends the reading once writing has failed.
type meter struct {
	src         source
	w           *aofWriter
	done, total int64
	progress    func(done, total int64)
}

func (m *meter) Next(ctx context.Context) ([]byte, time.Time, error) {
	if m.w.err != nil {
		return nil, time.Time{}, m.w.err
	}
	data, arrived, err := m.src.Next(ctx)
	m.done += int64(len(data))
	m.progress(m.done, m.total)
	return data, arrived, err
}

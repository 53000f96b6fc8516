package backlog

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/retention"
	"github.com/psyncd/psyncd/internal/vfs"
	"github.com/psyncd/psyncd/replstream"
)

// ErrCannotRewind marks a Rewind that changed nothing and would fail again.
var ErrCannotRewind = errors.New("cannot rewind")

// Rewind cuts the stream back to at.Offset and goes on under at.ID, in one
// atomic step. It saves the writes that it abandons, and returns that file's
// path. It evicts nothing for the file, and needs room for two segments at most.
// If the path is empty, nothing has changed.
func (s *Store) Rewind(at replstream.Position) (abandoned string, err error) {
	s.tailMu.Lock()
	defer s.tailMu.Unlock()
	if err := s.writeTail(); err != nil {
		return "", err
	}
	if err := s.syncStream(); err != nil {
		return "", err
	}
	// Retention must not take the stream that is being saved.
	s.janitorMu.Lock()
	file, err := s.rewind(at)
	s.janitorMu.Unlock()
	switch {
	case file != "":
	case errors.Is(err, ErrNotHeld), errors.Is(err, errNoBoundary), errors.As(err, new(*Damage)):
		return "", fmt.Errorf("%w to offset %d: %w", ErrCannotRewind, at.Offset, err)
	default:
		return "", fmt.Errorf("rewinding to offset %d: %w", at.Offset, err) // worth another try
	}
	if err == nil {
		err = s.moveAbandoned()
	}
	// The segment with the branch point has kept its size, which may overdraw --max-disk.
	s.mu.Lock()
	overdrawn := s.space.total() > s.allowed()
	if s.mu.Unlock(); err == nil && overdrawn {
		_ = s.reserve(0) // the next append would meet the same error
	}
	return s.path(file), err
}

func (s *Store) rewind(at replstream.Position) (file string, err error) {
	boundary, err := s.boundaryAt(at.Offset)
	if err != nil {
		return "", err
	}
	saved, rest, err := s.saveAbandoned(boundary)
	if err != nil {
		return "", err
	}
	end := s.position()
	record := Rewind{ID: end.ID, Offset: at.Offset, Reached: end.Offset, Since: s.arrival(at.Offset, false), File: saved.Name}
	s.mu.Lock()
	inService, before := s.Current.Newest(), restorableOf(s.Current)
	s.mu.Unlock()
	s.restart(boundary, ErrRewound, func() {
		record.At = s.now()
		s.Current.Rewound(record)
		s.switchID(at)
		s.asides = append(s.asides, saved)
		// Damage may have taken a segment meanwhile, and the file must have no hole.
		if lost := slices.IndexFunc(rest, func(b *files.Blob) bool { return !s.reprieve(b) }); lost >= 0 {
			rest = rest[:lost]
		}
		if n := len(rest); n > 0 {
			rest[n-1].To = min(rest[n-1].To, end.Offset) // an unfinished unit may follow
			s.Moves = append(s.Moves, manifest.Move{File: saved.Name, Size: saved.Size, Segments: rest})
		}
		if inService != nil && s.Current.Newest() == nil && s.reprieve(inService) {
			// The abandoned writes alone could not bring back the data that it has.
			s.retire(manifest.SnapshotAlone(inService, end))
		}
		if lost := before.without(restorableOf(s.Current)); lost.exists() {
			lost.describe(s.logLater(zerolog.InfoLevel, "a rewind has taken restore points; their writes are in the file")).Str("file", s.path(saved.Name))
		}
	})
	return saved.Name, s.fail(s.commit())
}

// reprieve needs mu. It takes b off the list of the doomed, if it is there.
func (s *Store) reprieve(b *files.Blob) bool {
	i := slices.Index(s.doomed, b)
	if i >= 0 {
		s.doomed, b.Gone = slices.Delete(s.doomed, i, i+1), false
	}
	return i >= 0
}

// saveAbandoned starts a file for redis-cli --pipe with the stream after from.
// It returns the segments that are left for lack of room.
func (s *Store) saveAbandoned(from files.Mark) (file retention.Aside, rest []*files.Blob, err error) {
	selectDB := s.selectAt(from)
	defer s.watch.end(s.watch.begin(savingAbandoned))
	s.measure()
	s.mu.Lock()
	end, room := s.Current.End.Offset, s.limit()-s.space.total()
	file = retention.Aside{Name: files.BaseName(from.Offset, s.newBlob().Serial) + files.AbandonSuffix, Size: int64(len(selectDB))}
	var views []files.View
	for _, b := range s.Current.Segments {
		size := int64(min(b.To, end) - max(b.From, from.Offset))
		switch {
		case size <= 0:
		case b.From < from.Offset || (len(rest) == 0 && file.Size+size <= room):
			v := b.View()
			v.To = min(v.To, end)
			views, file.Size = append(views, v), file.Size+size
		default:
			rest = append(rest, b)
		}
	}
	s.space.used += file.Size
	s.mu.Unlock()

	f, err := s.fs.Create(file.Name)
	if err == nil {
		out := io.NewOffsetWriter(f, 0)
		_, err = out.Write(selectDB)
		for i := 0; i < len(views) && err == nil; i++ {
			var at Offset
			if at, err = s.copyOut(out, views[i], max(views[i].Blob.From, from.Offset)); errors.Is(err, ErrUnreadable) || errors.As(err, new(*Damage)) {
				s.readFailed(views[i].Blob, at, err)
			}
		}
		if err == nil {
			err = f.Sync()
		}
		err = errors.Join(err, f.Close(), s.fs.SyncDir())
	}
	if err != nil {
		s.removeFiles(file.Size, file.Name)
		if err = fmt.Errorf("saving the abandoned writes: %w", err); vfs.Full(err) {
			err = s.fail(err) // so that Prepare makes room
		}
	}
	return file, rest, err
}

// copyOut writes a segment's verified bytes after at, and returns how far it came.
func (s *Store) copyOut(out io.Writer, v files.View, at Offset) (Offset, error) {
	b := v.Blob
	if err := b.Acquire(s.fs.Open); err != nil {
		return at, err
	}
	defer b.Release()
	for buf := make([]byte, min(checkAhead, v.To-at)); at < v.To; {
		p := buf[:min(Offset(len(buf)), v.To-at)]
		if _, err := v.Verify(at, at.Add(len(p)), nil); err != nil {
			return at, err
		}
		if n, err := b.Files.Data.ReadAt(p, int64(at-b.From)); n < len(p) {
			return at, files.ReadFailure(b.DataName(), err)
		}
		if _, err := out.Write(p); err != nil {
			return at, err
		}
		s.watch.step(savingAbandoned)
		at = at.Add(len(p))
	}
	return at, nil
}

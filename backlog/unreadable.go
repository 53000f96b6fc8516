package backlog

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
	"github.com/psyncd/psyncd/backlog/internal/survey"
	"github.com/psyncd/psyncd/internal/vfs"
)

const (
	// condemnAfter is how long a file must fail to read, while others read well, to be damaged.
	condemnAfter = 30 * time.Second
	retryEvery   = time.Second
	maxSuspects  = 8
	// witnesses is how many other files are asked whether the disk works.
	witnesses = 4
)

// suspect is a place in a blob that has failed to read.
type suspect struct {
	blob *files.Blob
	at   Offset
	err  *files.ReadError
	// alone is since when other files have read well; zero if they have not.
	alone time.Time
}

// readFailed acts on an error from reading b after an offset.
func (s *Store) readFailed(b *files.Blob, at Offset, err error) {
	b.Trust.Forget()
	var unreadable *files.ReadError
	if !errors.As(err, &unreadable) {
		s.setAside(b, err)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	known := slices.ContainsFunc(s.suspects, func(other *suspect) bool { return other.blob == b })
	if !known && len(s.suspects) < maxSuspects && !vfs.Exhausted(err) {
		s.suspects = append(s.suspects, &suspect{blob: b, at: at, err: unreadable})
	}
}

func (s *Store) keepRetrying(ctx context.Context) {
	for sleep(ctx, s.opts.wait(retryEvery)) == nil {
		s.retrySuspects()
	}
}

// retrySuspects clears each suspect that reads again, and condemns those whose error lasts.
func (s *Store) retrySuspects() {
	s.mu.Lock()
	suspects := slices.Clone(s.suspects)
	s.mu.Unlock()
	for _, sus := range suspects {
		s.mu.Lock()
		v, gone := sus.blob.View(), sus.blob.Gone
		s.mu.Unlock()
		var err error
		if !gone && sus.at < v.To {
			_, err = s.check(v, sus.at)
		}
		if unreadable := (*files.ReadError)(nil); errors.As(err, &unreadable) {
			if !s.lasts(sus, unreadable) {
				continue
			}
			err = unreadable.Damage()
		}
		s.setAside(sus.blob, err)
		s.mu.Lock()
		s.suspects = slices.DeleteFunc(s.suspects, func(other *suspect) bool { return other == sus })
		s.mu.Unlock()
	}
}

// lasts reports whether a suspect has failed for long enough while the disk worked.
func (s *Store) lasts(sus *suspect, err *files.ReadError) bool {
	s.mu.Lock()
	names := []string{manifest.Name}
	for _, blobs := range [][]*files.Blob{s.Current.Snapshots, s.Current.Segments} {
		for i, step := 0, max(1, 2*len(blobs)/witnesses); i < len(blobs); i += step {
			if b := blobs[i]; b != sus.blob && b.To > b.From {
				names = append(names, b.DataName())
			}
		}
	}
	s.mu.Unlock()
	switch {
	case !err.BlamesFile() || !s.mostlyReadable(names):
		sus.alone = time.Time{}
	case sus.alone.IsZero():
		sus.alone = time.Now()
	}
	return !sus.alone.IsZero() && time.Since(sus.alone) >= s.opts.wait(condemnAfter)
}

// mostlyReadable asks for a majority, since a file may be served from the cache
// of a dead disk, or be bad itself.
func (s *Store) mostlyReadable(names []string) bool {
	defer s.watch.end(s.watch.begin(reading))
	good := 0
	for _, name := range names {
		if vfs.Probe(s.fs, name) == nil {
			good++
		}
	}
	return 2*good > len(names)
}

// surveyPatiently is the survey at start-up. It waits out read errors, since
// taking one for a torn end would cut off acknowledged writes.
func (s *Store) surveyPatiently() (*survey.Survey, error) {
	var lost []string
	var alone time.Time
	for start := time.Now(); ; time.Sleep(s.opts.wait(retryEvery)) {
		// The last process may have died between a failed fsync and the cut.
		sv, err := survey.Take(vfs.Uncached(s.fs), func(file string) bool { return slices.Contains(lost, file) })
		var unreadable *files.ReadError
		if !errors.As(err, &unreadable) || !unreadable.BlamesFile() || s.opts.manual || time.Since(start) > s.opts.wait(2*condemnAfter) {
			return sv, err
		}
		s.opts.Log.Error().Err(err).Msg("the disk is failing; waiting for it")
		switch {
		case !s.mostlyReadable(manifest.Names[:]):
			alone = time.Time{}
		case alone.IsZero():
			alone = time.Now()
		case time.Since(alone) >= s.opts.wait(condemnAfter):
			lost = append(lost, unreadable.File)
		}
	}
}

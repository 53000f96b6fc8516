package backlog

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
)

// ErrUnreadable marks a read error that is not damage, or not yet. The Reader
// stays valid, and the call is worth another try.
var ErrUnreadable = errors.New("the disk fails to read")

// readError is an ErrUnreadable that knows its file.
type readError struct {
	file string
	err  error
}

func (e *readError) Error() string { return fmt.Sprintf("%v %s: %v", ErrUnreadable, e.file, e.err) }

func (e *readError) Unwrap() []error { return []error{ErrUnreadable, e.err} }

// blamesFile reports whether the error could be the file's fault, should it last.
func (e *readError) blamesFile() bool {
	return !vfs.Exhausted(e.err) && !errors.Is(e.err, fs.ErrPermission)
}

func (e *readError) damage() *Damage { return &Damage{File: e.file, Err: e.err} }

// readFailure tells damage from errors that say nothing against the file's bytes.
func readFailure(file string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return &Damage{File: file, Err: err}
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return damagef(file, "it is cut short")
	}
	return &readError{file, err}
}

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
	blob *blob
	at   Offset
	err  *readError
	// alone is since when other files have read well; zero if they have not.
	alone time.Time
}

// readFailed acts on an error from reading b after an offset.
func (s *Store) readFailed(b *blob, at Offset, err error) {
	b.trust.forget()
	var unreadable *readError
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
		v, gone := sus.blob.view(), sus.blob.gone
		s.mu.Unlock()
		var err error
		if !gone && sus.at < v.to {
			_, err = s.check(v, sus.at)
		}
		if unreadable := (*readError)(nil); errors.As(err, &unreadable) {
			if !s.lasts(sus, unreadable) {
				continue
			}
			err = unreadable.damage()
		}
		s.setAside(sus.blob, err)
		s.mu.Lock()
		s.suspects = slices.DeleteFunc(s.suspects, func(other *suspect) bool { return other == sus })
		s.mu.Unlock()
	}
}

// lasts reports whether a suspect has failed for long enough while the disk worked.
func (s *Store) lasts(sus *suspect, err *readError) bool {
	s.mu.Lock()
	names := []string{manifestName}
	for _, blobs := range [][]*blob{s.Current.Snapshots, s.Current.Segments} {
		for i, step := 0, max(1, 2*len(blobs)/witnesses); i < len(blobs); i += step {
			if b := blobs[i]; b != sus.blob && b.To > b.From {
				names = append(names, b.dataName())
			}
		}
	}
	s.mu.Unlock()
	switch {
	case !err.blamesFile() || !s.mostlyReadable(names):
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
func (s *Store) surveyPatiently() (*survey, error) {
	var lost []string
	var alone time.Time
	for start := time.Now(); ; time.Sleep(s.opts.wait(retryEvery)) {
		// The last process may have died between a failed fsync and the cut.
		sv, err := surveyDir(vfs.Uncached(s.fs), func(file string) bool { return slices.Contains(lost, file) })
		var unreadable *readError
		if !errors.As(err, &unreadable) || !unreadable.blamesFile() || s.opts.manual || time.Since(start) > s.opts.wait(2*condemnAfter) {
			return sv, err
		}
		s.opts.Log.Error().Err(err).Msg("the disk is failing; waiting for it")
		switch {
		case !s.mostlyReadable(manifestNames[:]):
			alone = time.Time{}
		case alone.IsZero():
			alone = time.Now()
		case time.Since(alone) >= s.opts.wait(condemnAfter):
			lost = append(lost, unreadable.file)
		}
	}
}

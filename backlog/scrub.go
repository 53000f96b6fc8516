package backlog

import (
	"context"
	"errors"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
)

const (
	// The scrub reads scrubStep bytes every scrubTick: 16 MiB a second.
	scrubStep = 1 << 20
	scrubTick = time.Second / 16
	// It rests ten times as long as a pass took, within these bounds.
	minScrubRest = 5 * time.Second
	maxScrubRest = time.Hour
)

func (s *Store) keepScrubbing(ctx context.Context) {
	for rest := time.Second; sleep(ctx, rest) == nil; {
		start := time.Now()
		s.scrub(func(n int64) bool { return sleep(ctx, scrubTick*time.Duration(n)/scrubStep) == nil })
		rest = min(max(10*time.Since(start), minScrubRest), maxScrubRest)
	}
}

// scrubManifest writes the manifest again if a copy is bad.
func (s *Store) scrubManifest() {
	var found []*Damage
	var unreadable bool
	s.commitMu.Lock()
	for _, name := range manifest.Names {
		text, err := manifest.ReadFile(s.fs, name)
		if err == nil {
			_, _, err = manifest.Decode(name, text)
		}
		if damage := (*Damage)(nil); errors.As(err, &damage) {
			found = append(found, damage)
		}
		if failed := (*files.ReadError)(nil); errors.As(err, &failed) && failed.BlamesFile() {
			unreadable = true // a new copy costs nothing, whether the error passes or not
		}
	}
	s.mu.Lock()
	if s.failure != nil {
		found, unreadable = nil, false // Prepare will write it, and perhaps it never was
	}
	for _, damage := range found {
		s.reportDamage(damage)
	}
	s.mu.Unlock()
	s.commitMu.Unlock()
	if len(found) > 0 || unreadable {
		_ = s.commit() // after a failure, the next pass tries again
	}
}

// scrub verifies the manifest and the current history once. After each step
// it calls proceed with the bytes read, and stops if that returns false.
func (s *Store) scrub(proceed func(int64) bool) {
	s.scrubManifest()
	s.mu.Lock()
	hist := *s.Current
	s.mu.Unlock()
	var views []files.View
	for _, b := range hist.Blobs() {
		s.mu.Lock()
		views = append(views, b.View())
		s.mu.Unlock()
	}

	// An open file reads well even after it was deleted, so look at the names too.
	if sizes, err := s.fs.List(); err == nil {
		for _, v := range views {
			if damage := v.CheckSizes(sizes); damage != nil {
				s.setAside(v.Blob, damage)
			}
		}
	}
	for _, v := range views {
		at := v.Blob.From
		if v.Blob.Snapshot == nil {
			at = max(at, hist.Start)
		}
		for at < v.To {
			good, err := s.check(v, at)
			s.mu.Lock()
			s.counters.ScrubbedBytes += int64(good - at)
			if s.mu.Unlock(); err != nil {
				s.readFailed(v.Blob, good, err)
				break
			}
			if !proceed(int64(good - at)) {
				return
			}
			at = good
		}
	}
}

// check verifies one step after at, and returns how far the bytes are good.
func (s *Store) check(v files.View, at Offset) (Offset, error) {
	defer s.watch.end(s.watch.begin(reading))
	if err := v.Blob.Acquire(s.fs.Open); err != nil {
		return at, err
	}
	defer v.Blob.Release()
	return v.Verify(at, min(v.To, at+scrubStep), nil)
}

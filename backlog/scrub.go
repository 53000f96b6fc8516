package backlog

import (
	"context"
	"errors"
	"time"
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
	pause := func(d time.Duration) bool {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(d):
			return true
		}
	}
	for rest := time.Second; pause(rest); {
		start := time.Now()
		s.scrub(func(n int64) bool { return pause(scrubTick * time.Duration(n) / scrubStep) })
		rest = min(max(10*time.Since(start), minScrubRest), maxScrubRest)
	}
}

// scrubManifest writes the manifest again if a copy is bad.
func (s *Store) scrubManifest() {
	var found []*Damage
	var unreadable bool
	s.commitMu.Lock()
	for _, name := range manifestNames {
		text, err := readFile(s.fs, name)
		if err == nil {
			_, _, err = decodeManifest(name, text)
		}
		if damage := (*Damage)(nil); errors.As(err, &damage) {
			found = append(found, damage)
		}
		if failed := (*readError)(nil); errors.As(err, &failed) && failed.blamesFile() {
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
	g := *s.Current
	s.mu.Unlock()
	var views []view
	for _, b := range g.blobs() {
		s.mu.Lock()
		views = append(views, b.view())
		s.mu.Unlock()
	}

	// An open file reads well even after it was deleted, so look at the names too.
	if sizes, err := s.fs.List(); err == nil {
		for _, v := range views {
			if damage := v.checkSizes(sizes); damage != nil {
				s.setAside(v.blob, damage)
			}
		}
	}
	for _, v := range views {
		at := v.blob.From
		if v.blob.Snapshot == nil {
			at = max(at, g.Start)
		}
		for at < v.to {
			good, err := s.check(v, at)
			s.mu.Lock()
			s.counters.ScrubbedBytes += int64(good - at)
			if s.mu.Unlock(); err != nil {
				s.readFailed(v.blob, good, err)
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
func (s *Store) check(v view, at Offset) (Offset, error) {
	defer s.watch.end(s.watch.begin(reading))
	if err := v.blob.acquire(s.fs.Open); err != nil {
		return at, err
	}
	defer v.blob.release()
	return v.verify(at, min(v.to, at+scrubStep), nil)
}

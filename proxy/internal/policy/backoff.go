package policy

import "time"

// Backoff spaces out attempts, doubling from First up to Longest.
type Backoff struct {
	First, Longest time.Duration

	delay time.Duration
	until time.Time
}

// Fail puts the next attempt off.
func (b *Backoff) Fail(now time.Time) {
	b.delay = min(max(2*b.delay, b.First), b.Longest)
	b.until = now.Add(b.delay)
}

// Reset allows an attempt at once.
func (b *Backoff) Reset() { b.delay, b.until = 0, time.Time{} }

// Left is the time until the next attempt.
func (b *Backoff) Left(now time.Time) time.Duration { return max(b.until.Sub(now), 0) }

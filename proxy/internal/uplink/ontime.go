package uplink

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

// This file lets staleness outlast a restart. The store knows when each byte
// arrived, but that says how old it was only if it arrived on time. So a note
// lists the spans that did, and nothing else is believed.

const (
	onTimeNote = "on_time"
	// onTime is how long after the origin had it a byte of a span may have arrived.
	// A span ends once staleness passes lateAfter, which leaves time to write that down.
	onTime    = 3 * time.Second
	lateAfter = 2 * time.Second
	lookEvery = 200 * time.Millisecond
	// beginEvery spares the disk where staleness rises and falls with each PING.
	beginEvery = time.Minute
	mostSpans  = 8
)

// span is a stretch of one id's stream that arrived on time. To was current at
// At. Both are zero while the span goes on.
type span struct {
	ID   replstream.ID     `json:"id"`
	From replstream.Offset `json:"from"`
	To   replstream.Offset `json:"to,omitempty"`
	At   time.Time         `json:"at,omitzero"`
}

// inheritSpans returns the note's spans, having ended the one that was going on.
func inheritSpans(store Store) (spans []span) {
	if json.Unmarshal([]byte(store.Note(onTimeNote)), &spans) != nil || len(spans) == 0 {
		return nil
	}
	if last, state := &spans[len(spans)-1], store.State(); last.At.IsZero() {
		if last.To, last.At = state.End, arrivedOnTime(store, state, state.End); last.ID != state.ID || last.At.IsZero() {
			return spans[:len(spans)-1]
		}
	}
	return spans
}

// arrivedOnTime is when an offset within a span was current, or zero.
func arrivedOnTime(store Store, state backlog.State, offset replstream.Offset) time.Time {
	var at time.Time
	switch {
	case offset > state.Start:
		at = store.Arrival(offset - 1)
	case state.Snapshot != nil && state.Snapshot.Offset == offset:
		at = state.Snapshot.Taken
	}
	if at.IsZero() {
		return at
	}
	return at.Add(-onTime)
}

// currentAt is when the spans show an offset to have been current, or zero.
func currentAt(spans []span, store Store, offset replstream.Offset) time.Time {
	state := store.State()
	for _, s := range slices.Backward(spans) {
		switch {
		case offset < s.From || !state.Passes(replstream.Position{ID: s.ID, Offset: min(offset, s.To)}):
		case offset >= s.To:
			return s.At
		default:
			return arrivedOnTime(store, state, offset)
		}
	}
	return time.Time{}
}

// noteSpans keeps the note up to date until ctx ends. A healthy link writes it once.
func (s *staleness) noteSpans(ctx context.Context) {
	spans := slices.Clone(s.inherited)
	if len(spans) > 0 || s.store.Note(onTimeNote) != "" {
		s.writeNote(ctx, spans)
	}
	var (
		open  bool
		last  sample
		began time.Time
	)
	for wait.Pause(ctx, lookEvery, nil) {
		state := s.store.State()
		best, known := s.latest(state.End)
		sound := known && best.ID == state.ID && time.Since(best.at) < lateAfter
		switch {
		case open && (!sound || best.ID != last.ID):
			open, spans[len(spans)-1].To, spans[len(spans)-1].At = false, last.Offset, last.at
			s.writeNote(ctx, spans)
		case !open && sound && (best.ID != last.ID || time.Since(began) > beginEvery):
			open, began = true, time.Now()
			spans = append(spans[max(0, len(spans)+1-mostSpans):], span{ID: best.ID, From: best.Offset})
			s.writeNote(ctx, spans)
		}
		if open {
			last = best
		}
	}
}

// writeNote does not let a hung disk hold up a stop.
func (s *staleness) writeNote(ctx context.Context, spans []span) {
	note, err := json.Marshal(spans)
	if err != nil {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = s.store.SetNote(onTimeNote, string(note)) // the store logs its failures and writes the note later
	}()
	select {
	case <-done:
	case <-ctx.Done():
		wait.Pause(context.WithoutCancel(ctx), time.Second, done)
	}
}

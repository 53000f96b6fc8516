package uplink

import (
	"context"
	"errors"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/remote"
)

// pausedNote is set while the operator keeps psyncd off its upstream.
const pausedNote = "paused"

// syncPatience is short, since a promotion that waits for a pause may be holding up writes.
const syncPatience = 3 * time.Second

var errPaused = errors.New("paused by PSYNCD PAUSE; send PSYNCD RESUME to rejoin the upstream")

func (l *Link) paused() bool { return l.Store.Note(pausedNote) != "" }

// Pause leaves the upstream until Resume, also over a restart. Once it has
// returned nil, the stream's end stands still and, on a sound disk, is durable.
func (l *Link) Pause(ctx context.Context) error {
	changes := l.Changed.Watch()
	noteErr := l.Store.SetNote(pausedNote, "1")
	l.Journal.Log.Warn().Msg("PSYNCD PAUSE: leaving the upstream")
	l.restart(errPaused)
	for began := time.Now(); l.State().Name != status.LinkPaused; {
		if !changes.Wait(ctx, time.Second, nil) || time.Since(began) > remote.BusyTimeout {
			return errors.New("the link has not ended yet; is the disk failing?")
		}
	}
	if noteErr != nil {
		return noteErr
	}
	// After a crash no upstream would send the last bytes again. A bad disk must not stop a promotion, though.
	ctx, cancel := context.WithTimeout(ctx, syncPatience)
	defer cancel()
	if err := l.Store.SyncContext(ctx); err != nil {
		l.Journal.Log.Warn().Err(err).Msg("paused, but the end of the stream is not on the disk yet")
	}
	return nil
}

// Resume ends a pause, if there is one.
func (l *Link) Resume() error {
	if !l.paused() {
		return nil
	}
	defer l.Changed.Fire()
	defer l.retry.Ring()
	l.Journal.Log.Info().Msg("PSYNCD RESUME: rejoining the upstream")
	return l.Store.SetNote(pausedNote, "")
}

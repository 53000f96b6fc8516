package main

import (
	"context"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/internal/preflight"
	"github.com/psyncd/psyncd/internal/vfs"
)

const (
	// settleTime lets the link, and sources that start together with psyncd, go first.
	settleTime = 2 * time.Second
	// A new master is noticed within masterPoll, and one that did not answer is asked again after askAgain.
	masterPoll, askAgain = 5 * time.Second, time.Minute
)

// logPreflight logs what "psyncd check" would warn of: once for the sources and
// the folder, and once for each master, since each has settings of its own.
func logPreflight(ctx context.Context, w *wiring, master func() string, log zerolog.Logger) {
	if uid, _, ok := vfs.Dir(w.Dir).Heir(); ok {
		log.Info().Str("dir", w.Dir).Str("owner", vfs.UserName(uid)).Msg("running as root; new files go to the folder's owner")
	}
	logWarnings(log, preflight.Strays(w.Dir))
	if !sleep(ctx, settleTime) {
		return
	}
	go func() {
		if warnings := preflight.Reach(ctx, preflight.Targets(w.Config), *w.current.Load()); ctx.Err() == nil {
			logWarnings(log, warnings)
		}
	}()
	for judged := ""; ; {
		wait := masterPoll
		if addr := master(); addr != "" && addr != judged {
			if origin, err := preflight.Ask(ctx, addr, *w.current.Load()); err != nil {
				wait = askAgain // the link logs why the master cannot be used
			} else {
				judged = addr
				logWarnings(log, origin.Judge(w.Config))
			}
		}
		if !sleep(ctx, wait) {
			return
		}
	}
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

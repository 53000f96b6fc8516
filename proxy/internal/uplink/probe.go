package uplink

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/remote"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

const (
	probeEvery = 200 * time.Millisecond
	// askAgainAfter spaces out the questions to an upstream that refuses them.
	askAgainAfter = 5 * time.Second
	// quietFor is how long a link may be silent, with nothing to show that there is
	// nothing to send, before the path counts as lost.
	quietFor = 3 * time.Second

	blindWarning = "the upstream does not tell its offset, so staleness is the time since its last byte: " +
		"up to its PING period when idle, and blind to a slow link; grant +info, or upgrade it"
)

// path is what the upstream last said of its own way to the origin.
type path struct {
	// reach is one of replstream's Path values.
	reach string
	// levelAt is when it last had nothing that we lack.
	levelAt time.Time
	// unanswered says that only the link's own bytes show that the upstream lives.
	unanswered bool
}

// live reports whether a link that is up, and has been silent for so long, leads to the origin.
func (p path) live(silence, timeout time.Duration) bool {
	return p.reach == replstream.PathLive &&
		(silence < quietFor || time.Since(p.levelAt) < quietFor || (p.unanswered && silence < timeout*3/4))
}

// tellsOffset reports whether the upstream's INFO can be turned into samples.
func tellsOffset(u *remote.Conn) bool { return u.Info.ID != "" && (!u.IsPsyncd() || u.Info.Path != "") }

func reachOf(info replstream.Info) string {
	switch {
	case info.Path != "":
		return info.Path
	case info.Replica && !info.LinkUp:
		return replstream.PathDown
	}
	return replstream.PathLive
}

// sampleOf turns what the upstream answered to a question asked at a time into a sample.
func sampleOf(info replstream.Info, asked time.Time) (_ sample, ok bool) {
	switch {
	case info.ID == "":
		return sample{}, false
	case info.Path != "":
		return sample{info.Position, asked.Add(-info.Staleness)}, true
	case info.Replica:
		// It counts whole seconds, and rounds down.
		return sample{info.Position, asked.Add(-info.Silence - time.Second)}, info.LinkUp
	}
	return sample{info.Position, asked}, true
}

// learn takes in the upstream's INFO.
func (l *Link) learn(info replstream.Info, asked time.Time) {
	if next, ok := sampleOf(info, asked); ok {
		l.staleness.add(next)
	}
	ours := l.Store.State()
	l.updatePath(func(p *path) {
		if p.reach, p.unanswered = reachOf(info), false; info.ID == ours.ID && info.Offset <= ours.End {
			p.levelAt = asked
		}
	})
}

func (l *Link) updatePath(change func(*path)) {
	before := l.State()
	l.mu.Lock()
	change(&l.path)
	l.mu.Unlock()
	if after := l.State(); after.Live != before.Live || after.Deliberate != before.Deliberate {
		l.Changed.Fire()
	}
}

// probe samples the upstream on a connection of its own, for as long as the link is up.
func (l *Link) probe(ctx context.Context, u *remote.Conn, tells bool) {
	observer := u.Observe()
	defer observer.Close()
	var refusedAt time.Time
	for wait.Pause(ctx, probeEvery, nil) {
		if asked := time.Now(); tells && asked.Sub(refusedAt) >= askAgainAfter {
			info, err := observer.Info(ctx, "replication")
			if err == nil {
				l.learn(info, asked)
				continue
			}
			l.updatePath(func(p *path) { p.unanswered = !errors.Is(err, wire.ErrTimeout) })
			if !errors.Is(err, replstream.ErrRefused) {
				continue
			}
			refusedAt = asked
		}
		l.sampleLastByte()
	}
}

// sampleLastByte is the best that can be done without the upstream's offset.
func (l *Link) sampleLastByte() {
	l.warnBlind.Do(func() { l.Journal.Log.Warn().Msg(blindWarning) })
	l.mu.Lock()
	l.path.unanswered = true
	reach := l.path.reach
	l.mu.Unlock()
	// Bytes that were already known to exist are no news of the present.
	told, _ := l.staleness.latest(math.MaxInt64)
	if at, ours := l.traffic.Last(), l.Store.State(); reach == replstream.PathLive && ours.End >= told.Offset {
		l.staleness.add(sample{replstream.Position{ID: ours.ID, Offset: ours.End}, at})
	}
}

package journal

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/wait"
)

const progressEvery = 5 * time.Second

// Transfer is the progress of a snapshot, in or out.
type Transfer struct {
	Peer    string
	Started time.Time
	Total   int64
	Done    atomic.Int64
}

// Status describes the Transfer now.
func (t *Transfer) Status() status.Transfer {
	return status.Transfer{Peer: t.Peer, Started: t.Started, Done: t.Done.Load(), Total: t.Total}
}

// LogProgress logs a long Transfer now and then, until stop.
func (j *Journal) LogProgress(t *Transfer, message string) (stop func()) {
	return wait.Every(progressEvery, func() {
		done := t.Done.Load()
		event := j.Log.Info().Str("peer", t.Peer).Int64("bytes", done).
			Int64("bytes_per_second", int64(float64(done)/time.Since(t.Started).Seconds()))
		if t.Total > 0 {
			event.Int64("total", t.Total).Int64("percent", done*100/t.Total)
		}
		event.Msg(message)
	})
}

// Receiving lists and logs a snapshot on its way in, until stop.
func (j *Journal) Receiving(t *Transfer) (stop func()) {
	j.mu.Lock()
	j.incoming = append(j.incoming, t)
	j.mu.Unlock()
	stopLogging := j.LogProgress(t, "receiving a snapshot")
	return func() {
		stopLogging()
		j.mu.Lock()
		defer j.mu.Unlock()
		j.incoming = slices.DeleteFunc(j.incoming, func(other *Transfer) bool { return other == t })
	}
}

// Incoming lists the snapshots on their way in.
func (j *Journal) Incoming() []status.Transfer {
	j.mu.Lock()
	defer j.mu.Unlock()
	list := []status.Transfer{}
	for _, t := range j.incoming {
		list = append(list, t.Status())
	}
	return list
}

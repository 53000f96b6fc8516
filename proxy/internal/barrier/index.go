// Package barrier knows where in the stream a standalone server must stop: at
// the commands that change the data on Cluster nodes only.
//
// The link tells it of those that arrive. Whatever was stored before this run is
// scanned when somebody first asks about it, so nothing has to survive a crash.
package barrier

import (
	"context"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

// Offset is replstream's.
type Offset = replstream.Offset

const (
	// maxSpans bounds the memory of a long reshard. Older spans are joined.
	maxSpans = 1024
	seenNote = "barrier_seen"
)

// Store is what an Index reads.
type Store interface {
	State() backlog.State
	Resume(from replstream.Position) (*backlog.Reader, error)
	UnitStart(offset Offset) (Offset, error)
	Full(stream bool) (*backlog.Reader, error)
	Note(key string) string
	SetNote(key, value string) error
}

// span is a range (from, to] that starts and ends with a barrier.
type span struct{ from, to Offset }

// Index is safe for concurrent use. scanning is taken before mu.
type Index struct {
	store Store
	log   zerolog.Logger

	// checked is how far the link has looked, and last the end of the last barrier.
	// Both are set before the store has those bytes.
	checked, last     atomic.Int64
	seen, importEnded atomic.Bool
	sighted           wait.Bell
	// base is where the link's scanner began. It is only for the link's goroutine.
	base Offset

	// scanning lets one caller read a long stretch while the others wait for its result.
	scanning chan struct{}
	scanned  atomic.Int64

	mu sync.Mutex
	id replstream.ID
	// spans has, in order, every barrier after known.
	known Offset
	spans []span
	burst burst
	// inspected is the last snapshot whose start was read, and importing the result.
	inspected backlog.Snapshot
	importing bool
}

// New returns an Index of the store's current history.
func New(store Store, log zerolog.Logger) *Index {
	x := &Index{store: store, log: log, sighted: wait.NewBell(), scanning: make(chan struct{}, 1)}
	x.seen.Store(store.Note(seenNote) != "")
	x.Begin()
	return x
}

// Run records that there has been a barrier, so that the link never waits for the disk.
func (x *Index) Run(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-x.sighted:
		_ = x.store.SetNote(seenNote, "yes") // the store logs its failures and writes the note later
	}
}

// Seen reports whether this store has ever had a barrier.
func (x *Index) Seen() bool { return x.seen.Load() }

// TakeImportEnded reports whether a slot import has ended since the last call.
func (x *Index) TakeImportEnded() bool { return x.importEnded.Swap(false) }

// Begin says that a new scanner starts at the store's end.
func (x *Index) Begin() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.base = x.follow().End
	x.known = min(x.known, x.base)
	x.checked.Store(int64(x.base))
}

// follow needs mu. It forgets what a change of id has taken out of the history.
// Nothing is appended under a new id before Begin, so End is the branch point.
func (x *Index) follow() backlog.State {
	state := x.store.State()
	if state.ID == x.id {
		return state
	}
	if _, related := state.Limit(x.id); related {
		x.known = min(x.known, state.End)
		x.spans = slices.DeleteFunc(x.spans, func(s span) bool { return s.from >= state.End })
	} else {
		x.known, x.spans = state.End, nil
	}
	x.id, x.burst.waived = state.ID, 0
	x.last.Store(0)
	if n := len(x.spans); n > 0 {
		x.spans[n-1].to = min(x.spans[n-1].to, state.End)
		x.last.Store(int64(x.spans[n-1].to))
	}
	x.checked.Store(int64(state.End))
	return state
}

// Arriving takes what the scanner found in the stream up to end. The link calls
// it before it appends those bytes.
func (x *Index) Arriving(news replstream.ClusterNews, end Offset) {
	if news.ImportEnded {
		x.importEnded.Store(true)
	}
	if news.Barriers > 0 {
		s := span{x.base + Offset(news.From), x.base + Offset(news.To)}
		x.mu.Lock()
		x.add(s)
		first := x.burst.extend(time.Now(), x.store.State().SnapshotSize)
		x.mu.Unlock()
		if first {
			x.log.Warn().Int64("offset", int64(s.from)).Msg("the stream deletes slots with a command that only Cluster nodes run; " +
				"replicas stop before it, and get a full sync once such commands have ceased")
		}
	}
	x.checked.Store(int64(end))
}

// add needs mu.
func (x *Index) add(s span) {
	i := sort.Search(len(x.spans), func(i int) bool { return x.spans[i].to > s.from })
	j := i
	for ; j < len(x.spans) && x.spans[j].from < s.to; j++ {
		s = span{min(s.from, x.spans[j].from), max(s.to, x.spans[j].to)}
	}
	if x.spans = slices.Replace(x.spans, i, j, s); len(x.spans) > maxSpans {
		x.spans[1].from = x.spans[0].from
		x.spans = slices.Delete(x.spans, 0, 1)
	}
	x.last.Store(int64(x.spans[len(x.spans)-1].to))
	x.seen.Store(true)
	x.sighted.Ring()
}

// Room is how many bytes may follow an offset for which After has answered, and
// whether a barrier comes next. It takes no lock unless there is one.
func (x *Index) Room(offset Offset) (n int64, barred bool) {
	// In this order, since a barrier is added before checked passes it.
	checked, last := Offset(x.checked.Load()), Offset(x.last.Load())
	if last > offset {
		x.mu.Lock()
		defer x.mu.Unlock()
		if i := sort.Search(len(x.spans), func(i int) bool { return x.spans[i].to > offset }); i < len(x.spans) {
			return int64(max(x.spans[i].from-offset, 0)), true
		}
	}
	return int64(max(checked-offset, 0)), false
}

package backlog

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/replstream"
)

// Why a Reader cannot be had, or has stopped. A *Damage is another reason.
var (
	ErrNotHeld    = errors.New("the store does not hold that position")
	ErrNoSnapshot = errors.New("the store has no usable snapshot")
	ErrEvicted    = errors.New("the disk budget needed the bytes that it had yet to read")
	ErrNewID      = errors.New("the replication id has changed")
	ErrRewound    = errors.New("the stream was rewound to before its position")
	ErrReplaced   = errors.New("a full sync has replaced the history")
	ErrLostTail   = errors.New("a failed fsync has cost the end of the stream")
	ErrClosed     = errors.New("the store is closed")
)

// Reader yields a snapshot, if it has one, and then the stream. It pins what it
// has yet to read, as far as the budget allows. It is for one goroutine at a
// time, except for Offset, Limit, Done and Err.
type Reader struct {
	// ID is the replication id that its bytes are valid under.
	ID replstream.ID
	// Snapshot is nil if it starts in the stream.
	Snapshot *Snapshot

	s      *Store
	opened time.Time
	offset atomic.Int64
	// limit is the last stream offset it may yield; -1 once it has stopped.
	limit atomic.Int64
	done  chan struct{}

	snapshot   *files.Blob // nil once it is read; set under Store.mu
	snapshotAt Offset
	streamless bool
	held       *files.Blob // whose files are acquired
	heldAt     Offset      // where the last Span of held began
	copied     *[files.BlockSize]byte
	threads    chan struct{} // the store's near or far ones
	notify     func(error)   // set under Store.mu
	err        error         // set under Store.mu, before done is closed
}

// Resume returns a Reader of the stream after a position.
func (s *Store) Resume(from replstream.Position) (*Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing {
		return nil, ErrClosed
	}
	if !s.held().Holds(from) {
		return nil, ErrNotHeld
	}
	return s.newReader(from.Offset), nil
}

// Full returns a Reader of the newest snapshot and, with stream, of all after it.
func (s *Store) Full(stream bool) (*Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing {
		return nil, ErrClosed
	}
	b := s.Current.Newest()
	if b == nil {
		return nil, ErrNoSnapshot
	}
	r := s.newReader(b.Snapshot.Offset)
	r.Snapshot, r.snapshot, r.streamless = b.Snapshot, b, !stream
	return r, nil
}

func (s *Store) newReader(offset Offset) *Reader {
	r := &Reader{ID: s.Current.ID, s: s, opened: time.Now(), done: make(chan struct{}), threads: s.farThreads}
	r.offset.Store(int64(offset))
	r.limit.Store(int64(files.NoLimit))
	s.readers[r] = struct{}{}
	return r
}

// stopReaders needs mu.
func (s *Store) stopReaders(why error, which func(*Reader) bool) {
	for r := range s.readers {
		if which(r) {
			r.err = why
			r.limit.Store(-1)
			close(r.done)
			if r.notify != nil {
				r.notify(why)
			}
			delete(s.readers, r)
		}
	}
}

func (r *Reader) past(offset Offset) bool { return r.Offset() > offset }

func (r *Reader) needs(b *files.Blob) bool {
	return r.snapshot == b || (b.Snapshot == nil && !r.streamless && r.Offset() < b.To)
}

// Offset is the last stream byte that was read, or the snapshot's offset.
func (r *Reader) Offset() Offset { return Offset(r.offset.Load()) }

// Limit is the last offset that the Reader may reach. It falls when the id
// changes, and is negative once the Reader has stopped.
func (r *Reader) Limit() Offset { return Offset(r.limit.Load()) }

// Done is closed when the store has stopped the Reader.
func (r *Reader) Done() <-chan struct{} { return r.done }

// OnStop has notify called with Err when Done is closed, or at once if it is.
// That spares a goroutine that waits. Notify must neither block nor use the store.
func (r *Reader) OnStop(notify func(error)) {
	r.s.mu.Lock()
	defer r.s.mu.Unlock()
	if r.notify = notify; r.err != nil {
		notify(r.err)
	}
}

// Err says why Done is closed.
func (r *Reader) Err() error {
	r.s.mu.Lock()
	defer r.s.mu.Unlock()
	return r.err
}

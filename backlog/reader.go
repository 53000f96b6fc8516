package backlog

import (
	"errors"
	"io"
	"sync/atomic"
	"time"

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

// ErrUnreadable marks a read error that is not damage, or not yet. The Reader
// stays valid, and the call is worth another try.
var ErrUnreadable = errors.New("the disk fails to read")

// checkAhead is how much a Reader verifies in one go.
const checkAhead = 1 << 20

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

	snapshot   *blob // nil once it is read; set under Store.mu
	snapshotAt Offset
	streamless bool
	held       *blob // whose files are acquired
	err        error // set under Store.mu, before done is closed
}

// Resume returns a Reader of the stream after a position.
func (s *Store) Resume(from replstream.Position) (*Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.space.closing {
		return nil, ErrClosed
	}
	if !s.Current.history().Holds(from) {
		return nil, ErrNotHeld
	}
	return s.newReader(from.Offset), nil
}

// Full returns a Reader of the newest snapshot and, with stream, of all after it.
func (s *Store) Full(stream bool) (*Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.space.closing {
		return nil, ErrClosed
	}
	b := s.Current.newest()
	if b == nil {
		return nil, ErrNoSnapshot
	}
	r := s.newReader(b.Snapshot.Offset)
	r.Snapshot, r.snapshot, r.streamless = b.Snapshot, b, !stream
	return r, nil
}

func (s *Store) newReader(offset Offset) *Reader {
	r := &Reader{ID: s.Current.ID, s: s, opened: time.Now(), done: make(chan struct{})}
	r.offset.Store(int64(offset))
	r.limit.Store(int64(noLimit))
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
			delete(s.readers, r)
		}
	}
}

func (r *Reader) past(offset Offset) bool { return r.Offset() > offset }

func (r *Reader) needs(b *blob) bool {
	return r.snapshot == b || (b.Snapshot == nil && !r.streamless && r.Offset() < b.To)
}

// Offset is the last stream byte that was read, or the snapshot's offset.
func (r *Reader) Offset() Offset { return Offset(r.offset.Load()) }

// Limit is the last offset that the Reader may reach. It falls when the id
// changes, and is negative once the Reader has stopped.
func (r *Reader) Limit() Offset { return Offset(r.limit.Load()) }

// Done is closed when the store has stopped the Reader.
func (r *Reader) Done() <-chan struct{} { return r.done }

// Err says why Done is closed.
func (r *Reader) Err() error {
	r.s.mu.Lock()
	defer r.s.mu.Unlock()
	return r.err
}

// Span is a run of verified bytes in a file, valid until the Reader's next call.
type Span struct {
	// File is an *os.File, so sendfile can serve it.
	File io.ReaderAt
	At   int64
	Len  int
	// Bytes has them in place of File if they have yet to reach the disk.
	Bytes []byte
}

// Next returns up to most of the bytes that come next, without consuming them.
// The Span is empty if there are none yet. It never runs from the snapshot into
// the stream.
func (r *Reader) Next(most int) (Span, error) {
	v, from, to, err := r.locate()
	if err != nil || from == to {
		return Span{}, err
	}
	b, to := v.blob, min(to, from.Add(most))
	if r.held != b {
		r.releaseFiles()
		if err := b.acquire(r.s.fs.Open); err != nil {
			return Span{}, r.failed(b, err)
		}
		r.held = b
	}
	// Whatever happened to the file before this Reader was opened is found.
	now := time.Now()
	notBefore := now.Add(-trustFor)
	if notBefore.Before(r.opened) {
		notBefore = r.opened
	}
	good := b.trust.reach(from, notBefore)
	if good == from || v.doubtful {
		if good, err = v.verify(from, min(v.to, from+checkAhead), nil); err != nil {
			return Span{}, r.failed(b, err)
		}
		b.trust.add(from, good, now)
	}
	return Span{File: b.files.data, At: int64(from - b.From), Len: int(min(to, good) - from)}, nil
}

// locate finds the blob to read, and the range (from, to] in it.
func (r *Reader) locate() (v view, from, to Offset, err error) {
	s := r.s
	s.mu.Lock()
	defer s.mu.Unlock()
	from = r.Offset()
	switch {
	case r.err != nil:
		return v, 0, 0, r.err
	case r.snapshot != nil:
		return r.snapshot.view(), r.snapshotAt, r.snapshot.To, nil
	case r.streamless:
		return v, 0, 0, io.EOF
	case from >= r.Limit():
		return v, 0, 0, ErrNewID
	case from >= s.Current.End.Offset:
		return v, from, from, nil
	}
	b := s.Current.segmentAfter(from)
	if b == nil || from < s.Current.Start {
		return v, 0, 0, ErrEvicted
	}
	v = b.view()
	if s.inDoubt(b) {
		// What was synced must not fail a check for what follows it.
		if v.doubtful = from >= s.synced.Offset; !v.doubtful {
			v = view{blob: b, to: s.synced.Offset, records: b.syncedRecords}
		}
	}
	return v, from, min(v.to, s.Current.End.Offset, r.Limit()), nil
}

// Advance consumes n bytes: of the last Span, or of the stream, which the caller
// had from the writer.
func (r *Reader) Advance(n int) {
	if r.snapshot == nil {
		r.offset.Add(int64(n))
		return
	}
	if r.snapshotAt = r.snapshotAt.Add(n); r.snapshotAt == r.snapshot.To {
		r.releaseFiles()
		r.s.mu.Lock()
		r.snapshot = nil
		r.s.mu.Unlock()
	}
}

// Fault reports that the last Span could not be read, and returns the error to pass on.
func (r *Reader) Fault(err error) error {
	return r.failed(r.held, readFailure(r.held.dataName(), err))
}

func (r *Reader) failed(b *blob, err error) error {
	r.s.setAside(b, err)
	if stopped := r.Err(); stopped != nil {
		return stopped // the blob may have been deleted on purpose
	}
	return err
}

// Read copies the next bytes. It returns io.EOF whenever there are none yet.
func (r *Reader) Read(p []byte) (int, error) {
	span, err := r.Next(len(p))
	if err != nil || len(p) == 0 {
		return 0, err
	}
	if span.Len == 0 {
		return 0, io.EOF
	}
	if n, err := span.File.ReadAt(p[:span.Len], span.At); n < span.Len {
		return 0, r.Fault(err)
	}
	r.Advance(span.Len)
	return span.Len, nil
}

// Idle reports whether Next has nothing to tell, neither bytes nor an error. It
// lets go of the files, so that a Reader that is fed by Advance alone does not
// keep a deleted segment on the volume.
func (r *Reader) Idle() bool {
	r.releaseFiles()
	_, from, to, err := r.locate()
	return err == nil && from == to
}

func (r *Reader) releaseFiles() {
	if r.held != nil {
		r.held.release()
		r.held = nil
	}
}

// Close releases the pin.
func (r *Reader) Close() {
	r.releaseFiles()
	r.s.mu.Lock()
	defer r.s.mu.Unlock()
	delete(r.s.readers, r)
}

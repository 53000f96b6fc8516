package backlog

import (
	"io"
	"sync"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/internal/vfs"
)

const (
	// checkAhead is how much a Reader verifies in one go.
	checkAhead = 1 << 20
	// readThreads bounds the Readers near the end that are in a call to the disk,
	// and likewise those far from it. Each such call takes a thread of the system.
	readThreads = 16
	// nearEnd is how far back the stream is taken to be in the page cache.
	nearEnd = 8 << 20
)

// tailCopies hold what Next takes from the tail, whose own memory is soon used again.
var tailCopies = sync.Pool{New: func() any { return new([files.BlockSize]byte) }}

// Span is a run of verified bytes, valid until the Reader's next call.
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
	v, from, to, err := r.locate(most)
	switch {
	case err != nil || from == to:
		return Span{}, err
	case v.Blob == nil:
		return Span{Len: int(to - from), Bytes: r.copied[:to-from]}, nil
	}
	b := v.Blob
	good := from
	if r.heldAt = from; r.held == b && !v.Doubtful {
		good = b.Trust.Reach(from, r.opened, time.Now(), vfs.Version{})
	}
	if good == from {
		if good, err = r.check(v, from); err != nil {
			return Span{}, r.failed(b, err)
		}
	}
	return Span{File: b.Files.Data, At: int64(from - b.From), Len: int(min(to, good) - from)}, nil
}

// check opens the files, and returns how far the bytes after from are good.
func (r *Reader) check(v files.View, from Offset) (good Offset, err error) {
	b := v.Blob
	if err := r.BeginRead(); err != nil {
		return from, err
	}
	defer r.EndRead()
	if r.held != b {
		r.releaseFiles()
		if err := b.Acquire(r.s.fs.Open); err != nil {
			return from, err
		}
		r.held = b
	}
	version := vfs.VersionOf(b.Files.Data)
	if good = b.Trust.Reach(from, r.opened, time.Now(), version); good > from && !v.Doubtful {
		return good, nil
	}
	step := (from - b.From) / checkAhead
	turn := &b.Trust.Checking[int(step)%len(b.Trust.Checking)]
	turn.Lock()
	defer turn.Unlock()
	now := time.Now()
	if good = b.Trust.Reach(from, r.opened, now, version); good > from && !v.Doubtful {
		return good, nil
	}
	if good, err = v.Verify(from, min(v.To, b.From+(step+1)*checkAhead), nil); err == nil {
		b.Trust.Add(from, good, now, version)
	}
	return good, err
}

// BeginRead waits for a turn to read the File of a Span, so that many replicas
// on a slow disk take few threads. Unless it fails, EndRead must follow, before
// any other call of the Reader and before any wait for a socket.
func (r *Reader) BeginRead() error {
	select {
	case r.threads <- struct{}{}:
	default:
		select {
		case r.threads <- struct{}{}:
		case <-r.done:
			return r.Err()
		}
	}
	r.s.watch.begin(reading)
	return nil
}

// EndRead ends the turn.
func (r *Reader) EndRead() {
	r.s.watch.end(reading)
	<-r.threads
}

// locate finds the blob to read, and up to most bytes (from, to] in it. If they
// are in the tail there is no blob, and it has copied them.
func (r *Reader) locate(most int) (v files.View, from, to Offset, err error) {
	s := r.s
	s.mu.Lock()
	defer s.mu.Unlock()
	from, end := r.Offset(), s.end().Offset
	switch {
	case r.err != nil:
		return v, 0, 0, r.err
	case r.snapshot != nil:
		return r.snapshot.View(), r.snapshotAt, r.snapshotAt + min(r.snapshot.To-r.snapshotAt, Offset(most)), nil
	case r.streamless:
		return v, 0, 0, io.EOF
	case from >= r.Limit():
		return v, 0, 0, ErrNewID
	case from >= end:
		return v, from, from, nil
	}
	to = from + min(min(end, r.Limit())-from, Offset(most))
	if s.behind.on && from >= s.tail.From() {
		if r.copied == nil {
			r.copied = tailCopies.Get().(*[files.BlockSize]byte)
		}
		to = min(to, from+files.BlockSize)
		s.tail.CopyTo(r.copied[:to-from], from)
		return v, from, to, nil
	}
	if s.behind.on {
		to = min(to, s.tail.From()) // past that, the files may hold a unit that was dropped
	}
	b := s.Current.SegmentAfter(from)
	if b == nil || from < s.Current.Start {
		return v, 0, 0, ErrEvicted
	}
	if r.threads = s.farThreads; end-from <= nearEnd {
		r.threads = s.nearThreads
	}
	v = b.View()
	if s.inDoubt(b) {
		// What was synced must not fail a check for what follows it.
		if v.Doubtful = from >= s.synced.Offset; !v.Doubtful {
			v = files.View{Blob: b, To: s.synced.Offset, Records: b.SyncedRecords}
		}
	}
	return v, from, min(v.To, to), nil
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
	if r.held == nil {
		return err
	}
	return r.failed(r.held, files.ReadFailure(r.held.DataName(), err))
}

func (r *Reader) failed(b *files.Blob, err error) error {
	r.s.readFailed(b, r.heldAt, err)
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
	if span.Bytes != nil {
		copy(p, span.Bytes)
	} else {
		if err := r.BeginRead(); err != nil {
			return 0, err
		}
		n, err := span.File.ReadAt(p[:span.Len], span.At)
		if r.EndRead(); n < span.Len {
			return 0, r.Fault(err)
		}
	}
	r.Advance(span.Len)
	return span.Len, nil
}

// Idle reports whether Next has nothing to tell, neither bytes nor an error. It
// lets go of the files, so that a Reader that is fed by Advance alone does not
// keep a deleted segment on the volume.
func (r *Reader) Idle() bool {
	_, from, to, err := r.locate(1)
	r.letGo()
	return err == nil && from == to
}

func (r *Reader) letGo() {
	if r.releaseFiles(); r.copied != nil {
		tailCopies.Put(r.copied)
		r.copied = nil
	}
}

func (r *Reader) releaseFiles() {
	if r.held == nil {
		return
	}
	closeFiles := r.held.Leave()
	switch r.held = nil; {
	case closeFiles == nil:
	case r.s.behind.on:
		r.s.closeLater(closeFiles)
	default:
		closeFiles()
	}
}

// closeLater is there because closing a deleted file frees its blocks, which waits for the disk.
func (s *Store) closeLater(closeFiles func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing {
		go closeFiles()
	} else {
		s.jobs.Go(closeFiles)
	}
}

// Close releases the pin.
func (r *Reader) Close() {
	r.letGo()
	r.s.mu.Lock()
	defer r.s.mu.Unlock()
	delete(r.s.readers, r)
}

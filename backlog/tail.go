package backlog

import (
	"sort"
	"sync"
	"time"
)

const (
	// tailLimit bounds the stream that waits in memory for the disk.
	tailLimit = 32 << 20
	// chunkSize is how much memory the tail takes at a time. A quiet stream needs only the first.
	chunkSize, firstChunkSize = 1 << 20, 32 << 10
	// batchCost is what a batch counts for beside its bytes.
	batchCost = 96
	// batchAge ends a batch, so that the index gets times as exact as blockAge.
	batchAge = 8 * time.Millisecond
)

var chunks = sync.Pool{New: func() any { return new(make([]byte, 0, chunkSize)) }}

// batch is one or more appends that will be one write.
type batch struct {
	from Offset
	data []byte
	// chunk is the memory that data lies in.
	chunk *[]byte
	// whole says that it ends at a unit boundary, with db selected.
	whole       bool
	db          int
	first, last time.Time // arrivals
}

func (b batch) to() Offset { return b.from.Add(len(b.data)) }

// tail is the stream that has been appended and is not in the files yet. It
// does no I/O. Store.mu guards it.
type tail struct {
	// batches[next:] wait, without gaps, and end at head.
	batches []batch
	next    int
	head    Offset
	// end is the last unit boundary, up to which Readers may go.
	end mark
	// writing says that the oldest batch is being written, and must not grow.
	writing bool
	// cutFiles says that the files end in an unfinished unit that was dropped.
	// They must be cut back before anything else is written.
	cutFiles bool

	// filling is the chunk that takes new bytes.
	filling *[]byte
	// A batch stops growing at batchSize; the tail, at limit.
	batchSize, limit int
}

func (t *tail) waiting() []batch { return t.batches[t.next:] }

// from is the offset after which the tail holds the stream.
func (t *tail) from() Offset {
	if waiting := t.waiting(); len(waiting) > 0 {
		return waiting[0].from
	}
	return t.head
}

func (t *tail) size() int { return int(t.head - t.from()) }

// hasRoom is true of any n in an empty tail, so that no append waits for ever.
func (t *tail) hasRoom(n int) bool {
	return t.size() == 0 || t.size()+batchCost*len(t.waiting())+n <= t.limit
}

// age is how long the oldest byte has waited.
func (t *tail) age(now time.Time) time.Duration {
	if waiting := t.waiting(); len(waiting) > 0 {
		return now.Sub(waiting[0].first)
	}
	return 0
}

func (t *tail) add(p []byte, whole bool, db int, now time.Time) {
	switch {
	case t.filling != nil && len(*t.filling)+len(p) <= cap(*t.filling):
	case len(p) > chunkSize || (t.filling == nil && len(p) <= firstChunkSize):
		t.filling = new(make([]byte, 0, max(len(p), firstChunkSize)))
	default:
		t.filling = chunks.Get().(*[]byte)
	}
	at := len(*t.filling)
	*t.filling = append(*t.filling, p...)
	if last := t.growable(whole, now); last != nil && len(last.data)+len(p) <= t.batchSize {
		last.data, last.db, last.last = last.data[:len(last.data)+len(p)], db, now
	} else {
		t.batches = append(t.batches, batch{t.head, (*t.filling)[at:], t.filling, whole, db, now, now})
	}
	if t.head = t.head.Add(len(p)); whole {
		t.end = mark{t.head, db}
	}
}

// growable returns the last batch, if the bytes that were just put into filling may join it.
func (t *tail) growable(whole bool, now time.Time) *batch {
	waiting := t.waiting()
	if len(waiting) == 0 || (len(waiting) == 1 && t.writing) {
		return nil
	}
	if last := &waiting[len(waiting)-1]; last.chunk == t.filling && last.whole == whole && now.Sub(last.first) < batchAge {
		return last
	}
	return nil
}

// take returns the oldest batch. It stays readable until written is called.
func (t *tail) take() batch {
	t.writing = true
	return t.batches[t.next]
}

// written lets go of the batch from take, unless that was dropped meanwhile.
func (t *tail) written() {
	if !t.writing {
		return
	}
	chunk := t.batches[t.next].chunk
	t.batches[t.next], t.writing = batch{}, false
	t.next++
	waiting := t.waiting()
	if len(waiting) == 0 || waiting[0].chunk != chunk {
		// Starting again at the front keeps the memory that is touched small.
		if *chunk = (*chunk)[:0]; chunk != t.filling && cap(*chunk) == chunkSize {
			chunks.Put(chunk)
		}
	}
	if t.next >= len(waiting) {
		n := copy(t.batches, waiting)
		clear(t.batches[n:])
		t.batches, t.next = t.batches[:n], 0
	}
}

// rest gives up a large chunk that is not in use.
func (t *tail) rest() {
	if t.size() == 0 && t.filling != nil && cap(*t.filling) > firstChunkSize {
		t.filling = nil
	}
}

// find returns the batch that holds the byte after offset, which must be in the tail.
func (t *tail) find(offset Offset) int {
	waiting := t.waiting()
	return t.next + sort.Search(len(waiting), func(i int) bool { return waiting[i].to() > offset })
}

// copyTo fills p with the bytes after from, which must be in the tail.
func (t *tail) copyTo(p []byte, from Offset) {
	for i := t.find(from); len(p) > 0; i++ {
		n := copy(p, t.batches[i].data[from-t.batches[i].from:])
		p, from = p[n:], from.Add(n)
	}
}

// dropUnfinished takes away all that follows the last unit boundary.
func (t *tail) dropUnfinished() {
	if t.head == t.end.Offset {
		return
	}
	if from := t.from(); from > t.end.Offset || (from == t.end.Offset && t.writing) {
		t.reset(t.end)
		t.cutFiles = true
		return
	}
	keep := t.find(t.end.Offset)
	clear(t.batches[keep:])
	// A new chunk, since the last batch that stays may not end where this one does.
	t.batches, t.head, t.filling = t.batches[:keep], t.end.Offset, nil
}

// reset empties the tail. It gives up the chunks, which a write may still be reading.
func (t *tail) reset(at mark) {
	t.batches, t.next, t.head, t.end = nil, 0, at.Offset, at
	t.writing, t.filling = false, nil
}

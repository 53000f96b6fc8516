// Package tail is the stream that waits in memory for the disk.
package tail

import (
	"sort"
	"sync"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/replstream"
)

// Offset is replstream's.
type Offset = replstream.Offset

const (
	// TailLimit bounds the stream that waits in memory for the disk.
	TailLimit = 32 << 20
	// chunkSize is how much memory the tail takes at a time. A quiet stream needs only the first.
	chunkSize, FirstChunkSize = 1 << 20, 32 << 10
	// BatchCost is what a batch counts for beside its bytes.
	BatchCost = 96
	// batchAge ends a batch, so that the index gets times as exact as BlockAge.
	batchAge = 8 * time.Millisecond
)

var chunks = sync.Pool{New: func() any { return new(make([]byte, 0, chunkSize)) }}

// Batch is one or more appends that will be one write.
type Batch struct {
	from Offset
	Data []byte
	// chunk is the memory that data lies in.
	chunk *[]byte
	// Whole says that it ends at a unit boundary, with db selected.
	Whole       bool
	DB          int
	first, Last time.Time // arrivals
}

func (b Batch) to() Offset { return b.from.Add(len(b.Data)) }

// Tail is the stream that has been appended and is not in the files yet. It
// does no I/O. The store's lock guards it.
type Tail struct {
	// Batches[next:] wait, without gaps, and end at head.
	Batches []Batch
	next    int
	Head    Offset
	// End is the last unit boundary, up to which Readers may go.
	End files.Mark
	// Writing says that the oldest batch is being written, and must not grow.
	Writing bool
	// CutFiles says that the files end in an unfinished unit that was dropped.
	// They must be cut back before anything else is written.
	CutFiles bool

	// Filling is the chunk that takes new bytes.
	Filling *[]byte
	// A batch stops growing at BatchSize; the tail, at limit.
	BatchSize, Limit int
}

func (t *Tail) waiting() []Batch { return t.Batches[t.next:] }

// From is the offset after which the tail holds the stream.
func (t *Tail) From() Offset {
	if waiting := t.waiting(); len(waiting) > 0 {
		return waiting[0].from
	}
	return t.Head
}

// Size is how many bytes wait.
func (t *Tail) Size() int { return int(t.Head - t.From()) }

// HasRoom is true of any n in an empty tail, so that no append waits for ever.
func (t *Tail) HasRoom(n int) bool {
	return t.Size() == 0 || t.Size()+BatchCost*len(t.waiting())+n <= t.Limit
}

// Age is how long the oldest byte has waited.
func (t *Tail) Age(now time.Time) time.Duration {
	if waiting := t.waiting(); len(waiting) > 0 {
		return now.Sub(waiting[0].first)
	}
	return 0
}

// Add copies p, which arrived now. Whole says that it ends at a unit boundary, with db selected.
func (t *Tail) Add(p []byte, whole bool, db int, now time.Time) {
	switch {
	case t.Filling != nil && len(*t.Filling)+len(p) <= cap(*t.Filling):
	case len(p) > chunkSize || (t.Filling == nil && len(p) <= FirstChunkSize):
		t.Filling = new(make([]byte, 0, max(len(p), FirstChunkSize)))
	default:
		t.Filling = chunks.Get().(*[]byte)
	}
	at := len(*t.Filling)
	*t.Filling = append(*t.Filling, p...)
	if last := t.growable(whole, now); last != nil && len(last.Data)+len(p) <= t.BatchSize {
		last.Data, last.DB, last.Last = last.Data[:len(last.Data)+len(p)], db, now
	} else {
		t.Batches = append(t.Batches, Batch{t.Head, (*t.Filling)[at:], t.Filling, whole, db, now, now})
	}
	if t.Head = t.Head.Add(len(p)); whole {
		t.End = files.Mark{Offset: t.Head, DB: db}
	}
}

// growable returns the last batch, if the bytes that were just put into filling may join it.
func (t *Tail) growable(whole bool, now time.Time) *Batch {
	waiting := t.waiting()
	if len(waiting) == 0 || (len(waiting) == 1 && t.Writing) {
		return nil
	}
	if last := &waiting[len(waiting)-1]; last.chunk == t.Filling && last.Whole == whole && now.Sub(last.first) < batchAge {
		return last
	}
	return nil
}

// Take returns the oldest batch. It stays readable until written is called.
func (t *Tail) Take() Batch {
	t.Writing = true
	return t.Batches[t.next]
}

// Written lets go of the batch from take, unless that was dropped meanwhile.
func (t *Tail) Written() {
	if !t.Writing {
		return
	}
	chunk := t.Batches[t.next].chunk
	t.Batches[t.next], t.Writing = Batch{}, false
	t.next++
	waiting := t.waiting()
	if len(waiting) == 0 || waiting[0].chunk != chunk {
		// Starting again at the front keeps the memory that is touched small.
		if *chunk = (*chunk)[:0]; chunk != t.Filling && cap(*chunk) == chunkSize {
			chunks.Put(chunk)
		}
	}
	if t.next >= len(waiting) {
		n := copy(t.Batches, waiting)
		clear(t.Batches[n:])
		t.Batches, t.next = t.Batches[:n], 0
	}
}

// Rest gives up a large chunk that is not in use.
func (t *Tail) Rest() {
	if t.Size() == 0 && t.Filling != nil && cap(*t.Filling) > FirstChunkSize {
		t.Filling = nil
	}
}

// Find returns the batch that holds the byte after offset, which must be in the tail.
func (t *Tail) Find(offset Offset) int {
	waiting := t.waiting()
	return t.next + sort.Search(len(waiting), func(i int) bool { return waiting[i].to() > offset })
}

// CopyTo fills p with the bytes after from, which must be in the tail.
func (t *Tail) CopyTo(p []byte, from Offset) {
	for i := t.Find(from); len(p) > 0; i++ {
		n := copy(p, t.Batches[i].Data[from-t.Batches[i].from:])
		p, from = p[n:], from.Add(n)
	}
}

// DropUnfinished takes away all that follows the last unit boundary.
func (t *Tail) DropUnfinished() {
	if t.Head == t.End.Offset {
		return
	}
	if from := t.From(); from > t.End.Offset || (from == t.End.Offset && t.Writing) {
		t.Reset(t.End)
		t.CutFiles = true
		return
	}
	keep := t.Find(t.End.Offset)
	clear(t.Batches[keep:])
	// A new chunk, since the last batch that stays may not end where this one does.
	t.Batches, t.Head, t.Filling = t.Batches[:keep], t.End.Offset, nil
}

// Reset empties the tail. It gives up the chunks, which a write may still be reading.
func (t *Tail) Reset(at files.Mark) {
	t.Batches, t.next, t.Head, t.End = nil, 0, at.Offset, at
	t.Writing, t.Filling = false, nil
}

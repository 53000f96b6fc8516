package files

import (
	"bufio"
	"encoding/binary"
	"hash/crc32"
	"io"
	"math"
	"sync"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Block is a run of a blob's bytes under one checksum, and one index record.
type Block struct {
	From, To Offset
	// arrived is when its last byte did, in Unix milliseconds.
	arrived int64
	crc     uint32
	// Whole says that it ends at a unit boundary, with db selected.
	Whole bool
	DB    int
}

// Empty is true of the zero Block.
func (b Block) Empty() bool { return b.From == b.To }

// Time is when its last byte arrived.
func (b Block) Time() time.Time { return time.UnixMilli(b.arrived) }

const (
	RecordSize = 32
	// noBoundary stands in a record for the database of a block that ends mid-unit.
	noBoundary = math.MaxUint32
	// noDatabase stands for UnknownDB.
	noDatabase = noBoundary - 1
	// BlockSize and BlockAge end a block. The age is how exact arrival times are.
	BlockSize = 64 << 10
	BlockAge  = 10 * time.Millisecond
	// MaxWrite keeps a block's length within its field.
	MaxWrite = 1 << 30
)

func (b Block) encode(record *[RecordSize]byte, serial uint64) {
	db := uint32(noBoundary)
	if b.Whole && b.DB == replstream.UnknownDB {
		db = noDatabase
	} else if b.Whole {
		db = uint32(b.DB)
	}
	le := binary.LittleEndian
	le.PutUint64(record[0:], uint64(b.To))
	le.PutUint32(record[8:], uint32(b.To-b.From))
	le.PutUint64(record[12:], uint64(b.arrived))
	le.PutUint32(record[20:], db)
	le.PutUint32(record[24:], b.crc)
	le.PutUint32(record[28:], RecordCRC(record, serial))
}

// RecordCRC starts from the serial, so that another blob's record never fits.
func RecordCRC(record *[RecordSize]byte, serial uint64) uint32 {
	return crc32.Update(uint32(serial), castagnoli, record[:RecordSize-4])
}

func decodeBlock(record *[RecordSize]byte, serial uint64) (b Block, ok bool) {
	le := binary.LittleEndian
	b.To = Offset(le.Uint64(record[0:]))
	b.From = b.To - Offset(le.Uint32(record[8:]))
	b.arrived = int64(le.Uint64(record[12:]))
	if db := le.Uint32(record[20:]); db == noDatabase {
		b.Whole, b.DB = true, replstream.UnknownDB
	} else if db != noBoundary {
		b.Whole, b.DB = true, int(db)
	}
	b.crc = le.Uint32(record[24:])
	return b, le.Uint32(record[28:]) == RecordCRC(record, serial) && b.From >= 0 && b.From < b.To
}

// View is a blob as it stood at one moment, to be read without a lock while its
// files are acquired.
type View struct {
	Blob    *Blob
	To      Offset
	Records int64
	open    Block
	// Doubtful says that its pages may be dropped at any moment, so no earlier check counts.
	Doubtful bool
}

// View needs the store's lock.
func (b *Blob) View() View { return View{Blob: b, To: b.To, Records: b.Records, open: b.Open} }

// Block returns the nth block.
func (v View) Block(n int64) (Block, error) {
	if n == v.Records && !v.open.Empty() {
		return v.open, nil
	}
	return v.ReadBlock(io.NewSectionReader(v.Blob.Files.Index, n*RecordSize, RecordSize), n, new([RecordSize]byte))
}

// ReadBlock reads the nth record from index, into record.
func (v View) ReadBlock(index io.Reader, n int64, record *[RecordSize]byte) (Block, error) {
	if n >= v.Records {
		return Block{}, Damagef(v.Blob.IndexName(), "it ends before offset %d", v.To)
	}
	if _, err := io.ReadFull(index, record[:]); err != nil {
		return Block{}, ReadFailure(v.Blob.IndexName(), err)
	}
	b, ok := decodeBlock(record, v.Blob.Serial)
	if !ok || b.From < v.Blob.From {
		return Block{}, Damagef(v.Blob.IndexName(), "record %d fails its checksum", n)
	}
	return b, nil
}

// Find returns the number of the block that holds the byte after offset.
func (v View) Find(offset Offset) (int64, error) {
	if !v.open.Empty() && offset >= v.open.From {
		return v.Records, nil
	}
	low, high := int64(0), v.Records
	for low < high && offset > v.Blob.From {
		middle := low + (high-low)/2
		b, err := v.Block(middle)
		if err != nil {
			return 0, err
		}
		if b.To <= offset {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low, nil
}

// checkBuffers are small enough to stay in a core's cache.
type checkBuffers struct {
	index, data *bufio.Reader
	record      [RecordSize]byte
}

var checkPool = sync.Pool{New: func() any {
	return &checkBuffers{index: bufio.NewReaderSize(nil, 64*RecordSize), data: bufio.NewReaderSize(nil, BlockSize)}
}}

// Verify checks the blocks that cover (from, to] and calls each, if set, for
// every good one. It returns the offset up to which the bytes are good, which
// may lie past to.
func (v View) Verify(from, to Offset, each func(Block)) (good Offset, err error) {
	n, err := v.Find(from)
	if err != nil {
		return from, err
	}
	return v.VerifyFrom(n, from, to, each)
}

// VerifyFrom is verify, given the number of the first block.
func (v View) VerifyFrom(n int64, from, to Offset, each func(Block)) (good Offset, err error) {
	buffers := checkPool.Get().(*checkBuffers)
	defer checkPool.Put(buffers)
	buffers.index.Reset(io.NewSectionReader(v.Blob.Files.Index, n*RecordSize, math.MaxInt64/2))
	good = from
	for first := true; good < to; first, n = false, n+1 {
		b := v.open
		if n != v.Records || b.Empty() {
			if b, err = v.ReadBlock(buffers.index, n, &buffers.record); err != nil {
				return good, err
			}
		}
		if b.From > good || b.To <= good || (!first && b.From != good) {
			return good, Damagef(v.Blob.IndexName(), "record %d is out of place", n)
		}
		if first {
			buffers.data.Reset(io.NewSectionReader(v.Blob.Files.Data, int64(b.From-v.Blob.From), math.MaxInt64/2))
		}
		if err := v.checkBlock(buffers.data, b); err != nil {
			return good, err
		}
		if good = b.To; each != nil {
			each(b)
		}
	}
	return good, nil
}

func (v View) checkBlock(data *bufio.Reader, b Block) error {
	var crc uint32
	for left := int(b.To - b.From); left > 0; {
		if _, err := data.Peek(1); err != nil {
			return ReadFailure(v.Blob.DataName(), err)
		}
		chunk, _ := data.Peek(min(left, data.Buffered()))
		crc = crc32.Update(crc, castagnoli, chunk)
		_, _ = data.Discard(len(chunk)) // just peeked
		left -= len(chunk)
	}
	if crc != b.crc {
		damage := Damagef(v.Blob.DataName(), "bytes %d to %d fail their checksum", b.From-v.Blob.From, b.To-v.Blob.From)
		damage.GoodAfter = b.To
		return damage
	}
	return nil
}

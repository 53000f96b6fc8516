package backlog

import (
	"bufio"
	"encoding/binary"
	"hash/crc32"
	"io"
	"math"
	"sync"
	"time"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// block is a run of a blob's bytes under one checksum, and one index record.
type block struct {
	from, to Offset
	// arrived is when its last byte did, in Unix milliseconds.
	arrived int64
	crc     uint32
	// whole says that it ends at a unit boundary, with db selected.
	whole bool
	db    int
}

func (b block) empty() bool { return b.from == b.to }

func (b block) time() time.Time { return time.UnixMilli(b.arrived) }

const (
	recordSize = 32
	// noBoundary stands in a record for the database of a block that ends mid-unit.
	noBoundary = math.MaxUint32
	// noDatabase stands for UnknownDB.
	noDatabase = noBoundary - 1
	// blockSize and blockAge end a block. The age is how exact arrival times are.
	blockSize = 64 << 10
	blockAge  = 10 * time.Millisecond
	// maxWrite keeps a block's length within its field.
	maxWrite = 1 << 30
)

func (b block) encode(record *[recordSize]byte, serial uint64) {
	db := uint32(noBoundary)
	if b.whole && b.db == UnknownDB {
		db = noDatabase
	} else if b.whole {
		db = uint32(b.db)
	}
	le := binary.LittleEndian
	le.PutUint64(record[0:], uint64(b.to))
	le.PutUint32(record[8:], uint32(b.to-b.from))
	le.PutUint64(record[12:], uint64(b.arrived))
	le.PutUint32(record[20:], db)
	le.PutUint32(record[24:], b.crc)
	le.PutUint32(record[28:], recordCRC(record, serial))
}

// recordCRC starts from the serial, so that another blob's record never fits.
func recordCRC(record *[recordSize]byte, serial uint64) uint32 {
	return crc32.Update(uint32(serial), castagnoli, record[:recordSize-4])
}

func decodeBlock(record *[recordSize]byte, serial uint64) (b block, ok bool) {
	le := binary.LittleEndian
	b.to = Offset(le.Uint64(record[0:]))
	b.from = b.to - Offset(le.Uint32(record[8:]))
	b.arrived = int64(le.Uint64(record[12:]))
	if db := le.Uint32(record[20:]); db == noDatabase {
		b.whole, b.db = true, UnknownDB
	} else if db != noBoundary {
		b.whole, b.db = true, int(db)
	}
	b.crc = le.Uint32(record[24:])
	return b, le.Uint32(record[28:]) == recordCRC(record, serial) && b.from >= 0 && b.from < b.to
}

// view is a blob as it stood at one moment, to be read without a lock while its
// files are acquired.
type view struct {
	blob    *blob
	to      Offset
	records int64
	open    block
	// doubtful says that its pages may be dropped at any moment, so no earlier check counts.
	doubtful bool
}

// view needs Store.mu.
func (b *blob) view() view { return view{blob: b, to: b.To, records: b.Records, open: b.open} }

// block returns the nth block.
func (v view) block(n int64) (block, error) {
	if n == v.records && !v.open.empty() {
		return v.open, nil
	}
	return v.readBlock(io.NewSectionReader(v.blob.files.index, n*recordSize, recordSize), n, new([recordSize]byte))
}

func (v view) readBlock(index io.Reader, n int64, record *[recordSize]byte) (block, error) {
	if n >= v.records {
		return block{}, damagef(v.blob.indexName(), "it ends before offset %d", v.to)
	}
	if _, err := io.ReadFull(index, record[:]); err != nil {
		return block{}, readFailure(v.blob.indexName(), err)
	}
	b, ok := decodeBlock(record, v.blob.Serial)
	if !ok || b.from < v.blob.From {
		return block{}, damagef(v.blob.indexName(), "record %d fails its checksum", n)
	}
	return b, nil
}

// find returns the number of the block that holds the byte after offset.
func (v view) find(offset Offset) (int64, error) {
	if !v.open.empty() && offset >= v.open.from {
		return v.records, nil
	}
	low, high := int64(0), v.records
	for low < high && offset > v.blob.From {
		middle := low + (high-low)/2
		b, err := v.block(middle)
		if err != nil {
			return 0, err
		}
		if b.to <= offset {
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
	record      [recordSize]byte
}

var checkPool = sync.Pool{New: func() any {
	return &checkBuffers{index: bufio.NewReaderSize(nil, 64*recordSize), data: bufio.NewReaderSize(nil, blockSize)}
}}

// verify checks the blocks that cover (from, to] and calls each, if set, for
// every good one. It returns the offset up to which the bytes are good, which
// may lie past to.
func (v view) verify(from, to Offset, each func(block)) (good Offset, err error) {
	n, err := v.find(from)
	if err != nil {
		return from, err
	}
	return v.verifyFrom(n, from, to, each)
}

// verifyFrom is verify, given the number of the first block.
func (v view) verifyFrom(n int64, from, to Offset, each func(block)) (good Offset, err error) {
	buffers := checkPool.Get().(*checkBuffers)
	defer checkPool.Put(buffers)
	buffers.index.Reset(io.NewSectionReader(v.blob.files.index, n*recordSize, math.MaxInt64/2))
	good = from
	for first := true; good < to; first, n = false, n+1 {
		b := v.open
		if n != v.records || b.empty() {
			if b, err = v.readBlock(buffers.index, n, &buffers.record); err != nil {
				return good, err
			}
		}
		if b.from > good || b.to <= good || (!first && b.from != good) {
			return good, damagef(v.blob.indexName(), "record %d is out of place", n)
		}
		if first {
			buffers.data.Reset(io.NewSectionReader(v.blob.files.data, int64(b.from-v.blob.From), math.MaxInt64/2))
		}
		if err := v.checkBlock(buffers.data, b); err != nil {
			return good, err
		}
		if good = b.to; each != nil {
			each(b)
		}
	}
	return good, nil
}

func (v view) checkBlock(data *bufio.Reader, b block) error {
	var crc uint32
	for left := int(b.to - b.from); left > 0; {
		if _, err := data.Peek(1); err != nil {
			return readFailure(v.blob.dataName(), err)
		}
		chunk, _ := data.Peek(min(left, data.Buffered()))
		crc = crc32.Update(crc, castagnoli, chunk)
		_, _ = data.Discard(len(chunk)) // just peeked
		left -= len(chunk)
	}
	if crc != b.crc {
		damage := damagef(v.blob.dataName(), "bytes %d to %d fail their checksum", b.from-v.blob.From, b.to-v.blob.From)
		damage.goodAfter = b.to
		return damage
	}
	return nil
}

package backlog

import (
	"context"
	"io"
	"time"

	"github.com/psyncd/psyncd/backlog/internal/files"
)

const (
	// cursorStep is how much a Cursor verifies, and holds, at once.
	cursorStep = 256 << 10
	// openAhead is how many blobs a Cursor keeps open, so that their deletion
	// does not matter to it. Each costs two descriptors.
	openAhead = 100
)

// Cursor yields verified bytes of an Archive in order. It is for one goroutine.
type Cursor struct {
	archive *Archive
	// blobs are yet to be read; the first opened of them are acquired.
	blobs  []*files.Blob
	opened int
	// The bytes in (at, to] are yet to be yielded. Blocks are verified and cover
	// the first of them; data is what has been read of those.
	at, to Offset
	blocks []files.Block
	data   []byte
	buf    []byte
}

func (a *Archive) newCursor(ctx context.Context, blobs []*files.Blob, from, to Offset) (*Cursor, error) {
	c := &Cursor{archive: a, blobs: blobs, at: from, to: to, buf: make([]byte, cursorStep)}
	if err := c.openFiles(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Cursor) openFiles(ctx context.Context) error {
	if c.opened == 0 && len(c.blobs) > 0 {
		if err := c.archive.open(ctx, c.blobs[0]); err != nil {
			return err
		}
		c.opened++
	}
	// What is wrong with a later one is told when its turn comes.
	for c.opened < min(len(c.blobs), openAhead) && c.blobs[c.opened].Acquire(c.archive.fs.Open) == nil {
		c.opened++
	}
	return nil
}

// Next returns the next bytes, valid until the next call, and when they arrived.
// It returns io.EOF only after the last byte that was asked for.
func (c *Cursor) Next(ctx context.Context) (data []byte, arrived time.Time, err error) {
	if c.at == c.to {
		return nil, arrived, io.EOF
	}
	if len(c.data) == 0 {
		if err := c.fill(ctx); err != nil {
			return nil, arrived, err
		}
	}
	b := c.blocks[0]
	n := min(len(c.data), int(b.To-c.at))
	data, c.data, c.at = c.data[:n], c.data[n:], c.at.Add(n)
	if c.at == b.To {
		c.blocks = c.blocks[1:]
	}
	return data, b.Time(), nil
}

func (c *Cursor) fill(ctx context.Context) error {
	if err := context.Cause(ctx); err != nil {
		return err
	}
	if c.at == c.blobs[0].To {
		c.blobs[0].Release()
		c.blobs, c.opened, c.blocks = c.blobs[1:], c.opened-1, nil
	}
	if err := c.openFiles(ctx); err != nil {
		return err
	}
	b := c.blobs[0]
	to := min(b.To, c.to, c.at+cursorStep)
	if len(c.blocks) == 0 {
		err := c.archive.steadily(ctx, b, func() error {
			_, err := b.View().Verify(c.at, to, func(good files.Block) { c.blocks = append(c.blocks, good) })
			if len(c.blocks) > 0 {
				return nil // what is good comes first; the next call meets the error again
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	data := c.buf[:min(to, c.blocks[len(c.blocks)-1].To)-c.at]
	if n, err := b.Files.Data.ReadAt(data, int64(c.at-b.From)); n < len(data) {
		return files.ReadFailure(b.DataName(), err)
	}
	c.data = data
	return nil
}

// Close releases the files.
func (c *Cursor) Close() {
	for _, b := range c.blobs[:c.opened] {
		b.Release()
	}
	c.opened = 0
}

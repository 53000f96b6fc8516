package restore

import (
	"bufio"
	"io"
	"strconv"
	"time"

	"github.com/psyncd/psyncd/replstream"
)

// truncatable is the part of *os.File that an export needs.
type truncatable interface {
	io.WriteSeeker
	Truncate(size int64) error
}

// aofWriter writes an append-only file, and can take back an unfinished unit.
type aofWriter struct {
	file truncatable
	buf  *bufio.Writer
	// size counts the bytes written; whole, those up to the last unit boundary.
	size, whole int64
	// arrived is when the last whole unit did.
	arrived time.Time
	err     error
	header  []byte

	expiries expiries
}

func newAOFWriter(file truncatable) *aofWriter {
	return &aofWriter{file: file, buf: bufio.NewWriterSize(file, 256<<10)}
}

func (w *aofWriter) write(p []byte) {
	if w.err == nil {
		_, w.err = w.buf.Write(p)
		w.size += int64(len(p))
	}
}

var crlf = []byte("\r\n")

func (w *aofWriter) writeHeader(kind byte, n int64) {
	w.header = append(strconv.AppendInt(append(w.header[:0], kind), n, 10), crlf...)
	w.write(w.header)
}

// rollBack ends the file at the last unit boundary.
func (w *aofWriter) rollBack() error {
	if w.err == nil {
		w.err = w.buf.Flush()
	}
	if w.err == nil {
		w.err = w.file.Truncate(w.whole)
	}
	if w.err == nil {
		w.size, w.err = w.file.Seek(w.whole, io.SeekStart)
	}
	return w.err
}

// writeStream appends the whole units of a stream that starts with db selected,
// and returns the offset at which the last of them ends, also with an error.
func (w *aofWriter) writeStream(s *stream, db int) (end Offset, err error) {
	w.write(replstream.AppendRequest(nil, "SELECT", strconv.Itoa(db)))
	var barrier *clusterCommand // in the current unit
	for inMulti := false; err == nil && w.err == nil; {
		if !inMulti && barrier != nil {
			return end, &barrierError{barrier, end}
		}
		if !inMulti {
			end, w.whole, w.arrived = s.offset, w.size, s.arrived
		}
		if err = s.next(); err != nil {
			break
		}
		if s.forCluster() {
			var c *clusterCommand
			if c, err = s.readClusterCommand(); err == nil && c.changesData() {
				barrier = c
			}
			continue
		}
		switch string(s.upper) {
		case "PING", "REPLCONF", "PUBLISH", "SPUBLISH":
			// They change no data. Redis writes none of them to its own file, and
			// a cluster node would send old messages to its peers.
			err = s.skipArgs()
		case "DISCARD":
			// A loading server would queue it like any other command.
			if inMulti, err = false, s.skipArgs(); err == nil {
				err = w.rollBack()
			}
		default:
			inMulti = s.is("MULTI") || (inMulti && !s.is("EXEC"))
			err = w.writeCommand(s)
		}
	}
	if err = atEnd(err); err != nil {
		return end, err
	}
	return end, w.rollBack()
}

// writeCommand always writes the multibulk form: a loading server takes no
// inline command and no bare newline.
func (w *aofWriter) writeCommand(s *stream) error {
	w.writeHeader('*', s.args+1)
	w.writeHeader('$', int64(len(s.name)))
	w.write(s.name)
	w.write(crlf)
	for n := range s.args {
		size, err := s.nextArg()
		if err != nil {
			return err
		}
		w.writeHeader('$', size)
		if err := s.takeArg(func(p []byte) { w.write(p); w.expiries.scanArg(p) }); err != nil {
			return err
		}
		w.expiries.endArg(s.upper, n+1)
		w.write(crlf)
	}
	return nil
}

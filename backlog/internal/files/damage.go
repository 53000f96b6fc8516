package files

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/psyncd/psyncd/internal/vfs"
)

// Damage says that a file of the store is missing, cut short or changed.
type Damage struct {
	// File is its name within the folder.
	File string
	Err  error
	// GoodAfter is set if only a segment's bytes up to there are in doubt.
	GoodAfter Offset
}

func (d *Damage) Error() string { return d.File + " is damaged: " + d.Err.Error() }

func (d *Damage) Unwrap() error { return d.Err }

// Damagef says what is wrong with a file.
func Damagef(file, format string, args ...any) *Damage {
	return &Damage{File: file, Err: fmt.Errorf(format, args...)}
}

// CheckSizes holds a blob against a listing of the folder.
func (v View) CheckSizes(sizes map[string]int64) *Damage {
	for _, want := range []struct {
		name string
		size int64
	}{{v.Blob.DataName(), int64(v.To - v.Blob.From)}, {v.Blob.IndexName(), v.Records * RecordSize}} {
		switch size, ok := sizes[want.name]; {
		case !ok:
			return &Damage{File: want.name, Err: fs.ErrNotExist}
		case size < want.size:
			return Damagef(want.name, "it is cut short: %d of %d bytes", size, want.size)
		}
	}
	return nil
}

// ErrUnreadable marks a read error that is not damage, or not yet. The Reader
// stays valid, and the call is worth another try.
var ErrUnreadable = errors.New("the disk fails to read")

// ReadError is an ErrUnreadable that knows its file.
type ReadError struct {
	File string
	Err  error
}

func (e *ReadError) Error() string { return fmt.Sprintf("%v %s: %v", ErrUnreadable, e.File, e.Err) }

func (e *ReadError) Unwrap() []error { return []error{ErrUnreadable, e.Err} }

// BlamesFile reports whether the error could be the file's fault, should it last.
func (e *ReadError) BlamesFile() bool {
	return !vfs.Exhausted(e.Err) && !errors.Is(e.Err, fs.ErrPermission)
}

// Damage is the verdict on a file whose error has lasted.
func (e *ReadError) Damage() *Damage { return &Damage{File: e.File, Err: e.Err} }

// ReadFailure tells damage from errors that say nothing against the file's bytes.
func ReadFailure(file string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return &Damage{File: file, Err: err}
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return Damagef(file, "it is cut short")
	}
	return &ReadError{file, err}
}

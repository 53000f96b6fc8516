package vfs

import (
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Uncached is dir, except that Open fsyncs the file and drops it from the cache,
// so that reads show what the disk has. After a failed fsync the cache has more.
func Uncached(dir FS) FS { return uncached{dir} }

type uncached struct{ FS }

func (u uncached) Open(name string) (File, error) {
	f, err := u.FS.Open(name)
	if err != nil {
		return nil, err
	}
	_ = f.Sync() // reading will show what it has lost
	switch f := f.(type) {
	case *os.File:
		uncache(f, 0)
	case interface{ Uncache() }:
		f.Uncache()
	}
	return f, nil
}

// Probe reads the start of a file, from the disk rather than the cache if it can.
func Probe(dir FS, name string) error {
	f, err := dir.Open(name)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	if f, ok := f.(*os.File); ok {
		uncache(f, 2<<20) // the cache drops only whole folios, which can be that large
	}
	if _, err = f.ReadAt(make([]byte, 1), 0); errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// WriteBack starts the bytes in [from, to) on their way to the disk, and waits
// for those before them. A later Sync may not repeat an error that it returns.
func WriteBack(f File, from, to int64) error {
	if f, ok := f.(*os.File); ok {
		return writeBack(f, from, to)
	}
	return f.Sync()
}

// Version differs after any write to a file. The zero Version says that it is not known.
type Version struct {
	File    uint64
	Changed int64
}

// timeGrain is more than a tick of the clock that dates changes to files.
const timeGrain = 20 * time.Millisecond

// VersionOf is zero for a file that has changed so lately that another change
// could get the same time.
func VersionOf(f File) Version {
	switch f := f.(type) {
	case *os.File:
		var stat unix.Stat_t
		if unix.Fstat(int(f.Fd()), &stat) != nil {
			return Version{}
		}
		grain := timeGrain
		if stat.Ctim.Nsec == 0 {
			grain = 2 * time.Second // this file system keeps whole seconds
		}
		if time.Since(time.Unix(stat.Ctim.Unix())) > grain {
			return Version{stat.Ino, stat.Ctim.Nano()}
		}
	case interface{ Version() Version }:
		return f.Version()
	}
	return Version{}
}

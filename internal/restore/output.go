package restore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/psyncd/psyncd/internal/vfs"
)

// output is a private file that gets its name only when it is whole.
type output struct {
	file  *os.File
	path  string
	force bool
}

func createOutput(path, storeDir string, force bool) (*output, error) {
	o := &output{path: path, force: force}
	if path == "-" || path == "" {
		return nil, errors.New("--out must name a file")
	}
	if err := o.checkTarget(); err != nil {
		return nil, err
	}
	folder, err := os.Stat(filepath.Dir(path))
	if err != nil {
		return nil, fmt.Errorf("the folder of --out: %w", err)
	}
	if store, err := os.Stat(storeDir); err == nil && os.SameFile(store, folder) {
		return nil, errors.New("--out lies in the store's folder; pick another")
	}
	if o.file, err = os.CreateTemp(filepath.Dir(path), ".psyncd-export-*"); err != nil {
		return nil, fmt.Errorf("cannot write %s: %w", path, err)
	}
	return o, nil
}

func (o *output) checkTarget() error {
	switch info, err := os.Lstat(o.path); {
	case strings.HasSuffix(o.path, "/") || (err == nil && info.IsDir()):
		return fmt.Errorf("--out must name a file, such as %s", filepath.Join(o.path, "appendonly.aof"))
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s exists and is not a regular file", o.path)
	case !o.force:
		return fmt.Errorf("%s exists; --force replaces it", o.path)
	}
	return nil
}

func (o *output) publish() error {
	if err := errors.Join(o.file.Sync(), o.file.Close()); err != nil {
		return err
	}
	// A link fails if the name has been taken meanwhile, but not every volume has links.
	if o.force || os.Link(o.file.Name(), o.path) != nil {
		if err := o.checkTarget(); err != nil {
			return err
		}
		if err := os.Rename(o.file.Name(), o.path); err != nil {
			return err
		}
	}
	o.discard()
	return vfs.Dir(filepath.Dir(o.path)).SyncDir()
}

// discard removes the temporary name, if it is still there.
func (o *output) discard() {
	_ = o.file.Close()
	_ = os.Remove(o.file.Name())
}

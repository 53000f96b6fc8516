package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/psyncd/psyncd/internal/config"
)

// installation is where the package keeps the service's file, and where the service runs.
type installation struct{ config, workDir string }

var packaged = installation{config: "/etc/psyncd/psyncd.yaml", workDir: "/var/lib/psyncd"}

const defaultStore = "psyncd-data"

// find returns the file for a command that was given no settings, and says so.
// It returns "" without the package, or where a plain "psyncd serve" has left its store.
func (i installation) find() (string, error) {
	if _, err := os.Stat(defaultStore); err == nil {
		return "", nil
	}
	file, err := os.Open(i.config)
	if errors.Is(err, fs.ErrPermission) {
		return "", fmt.Errorf("%w; use sudo -u psyncd, or give the settings as flags", err)
	} else if err != nil {
		return "", nil
	}
	fmt.Fprintln(os.Stderr, "psyncd: using", i.config)
	return i.config, file.Close()
}

// load gives check and serve the same settings: those given, or else the package's.
func (i installation) load(flags config.Flags) (*wiring, error) {
	if config.Given(flags, os.Environ()) {
		return newWiring(flags)
	}
	file, err := i.find()
	if err != nil {
		return nil, err
	}
	w, err := newWiring(flags, "PSYNCD_CONFIG="+file)
	if err == nil && file != "" {
		w.Dir = i.resolve(w.Dir)
	}
	return w, err
}

// resolve reads a path of the file as the service does.
func (i installation) resolve(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(i.workDir, path)
}

package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/restore"
	"github.com/psyncd/psyncd/internal/units"
)

func init() { register("verify", "Check every byte of a store.", &verifyCmd{}) }

// Exit codes of the commands that read a store.
const (
	exitDamaged     = 3
	exitNewerFormat = 4
	exitOutOfRange  = 5
)

type storeFlag struct {
	Dir    string `env:"PSYNCD_DIR" placeholder:"DIR" help:"The store, as given to psyncd serve, which may be running (default ./psyncd-data, or else that of /etc/psyncd/psyncd.yaml)."`
	Config string `env:"PSYNCD_CONFIG" placeholder:"FILE" help:"Without --dir, take it from this configuration file."`
}

// AfterApply is called by the flag parser.
func (f *storeFlag) AfterApply() (err error) {
	if f.Dir != "" {
		return nil
	}
	if f.Config != "" {
		f.Dir, err = config.StoreDir(f.Config)
		return err
	}
	file, err := packaged.find()
	if err != nil {
		return err
	}
	if f.Dir, err = config.StoreDir(file); file != "" {
		f.Dir = packaged.resolve(f.Dir)
	}
	return err
}

func (f storeFlag) store() restore.Store {
	warned := map[string]bool{}
	return restore.Store{Dir: f.Dir, Warn: func(err error) {
		if !warned[err.Error()] {
			warned[err.Error()] = true
			fmt.Fprintln(os.Stderr, "psyncd: warning:", err)
		}
	}}
}

// withStoreExitCode gives an error from reading a store its exit code.
func withStoreExitCode(err error) error {
	switch {
	case errors.Is(err, context.Canceled):
		return errors.New("interrupted")
	case errors.Is(err, backlog.ErrNewerFormat):
		return withExitCode(exitNewerFormat, err)
	case errors.Is(err, restore.ErrOutOfRange):
		return withExitCode(exitOutOfRange, err)
	case errors.As(err, new(*backlog.Damage)):
		return withExitCode(exitDamaged, err)
	}
	return err
}

func printJSON(value any) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

type verifyCmd struct {
	Folder string `arg:"" optional:"" name:"dir" help:"The same as --dir."`
	storeFlag
	JSON  bool `name:"json" help:"Print the result as JSON."`
	Quiet bool `short:"q" help:"Show no progress."`
}

// Validate is called by the flag parser, before AfterApply.
func (c *verifyCmd) Validate() error {
	if c.Folder != "" && c.Dir != "" && c.Dir != os.Getenv("PSYNCD_DIR") {
		return errors.New("give the store once, with or without --dir")
	}
	c.Dir = cmp.Or(c.Folder, c.Dir)
	return nil
}

func (*verifyCmd) Help() string {
	return `Reads the current history and those before it. Takes no lock and changes nothing.

Exits with 0 if all is good, 3 if a file is damaged, 4 if the store has a newer format, and 1 if it could not be checked.

Examples:

	psyncd verify /var/lib/psyncd
	psyncd verify --dir /var/lib/psyncd --json | jq -r '.damaged[].file'`
}

type verdict struct {
	OK        bool          `json:"ok"`
	Histories int           `json:"histories"`
	Snapshots int           `json:"good_snapshots"`
	Segments  int           `json:"good_segments"`
	Bytes     int64         `json:"good_bytes"`
	Deleted   int           `json:"deleted_meanwhile"`
	Damaged   []damagedFile `json:"damaged"`
	SetAside  []string      `json:"set_aside"`
	// Advice says what follows from the damage.
	Advice string `json:"advice,omitempty"`
}

type damagedFile struct {
	File    string `json:"file"`
	Problem string `json:"problem"`
}

func (c *verifyCmd) Run(ctx context.Context) error {
	v, err := c.verify(ctx)
	if err != nil {
		return withStoreExitCode(err)
	}
	if v.OK = len(v.Damaged) == 0; c.JSON {
		err = printJSON(v)
	} else {
		_, err = io.WriteString(os.Stdout, v.String())
	}
	if err == nil && !v.OK {
		return withExitCode(exitDamaged, nil)
	}
	return err
}

func (c *verifyCmd) verify(ctx context.Context) (verdict, error) {
	v := verdict{Damaged: []damagedFile{}, SetAside: []string{}}
	archive, err := backlog.ReadArchive(ctx, c.Dir)
	if damage := backlog.DamageIn(err); len(damage) > 0 {
		v.add(c.Dir, damage)
		v.Advice = "psyncd serve refuses this store: move the folder away to start with a full sync"
		return v, nil
	}
	if err != nil {
		return v, err
	}
	progress := newProgress("verifying", c.Quiet)
	report, err := archive.Verify(ctx, progress.update)
	progress.finish()

	v.Histories, v.Snapshots, v.Segments = len(archive.Histories), report.Snapshots, report.Segments
	v.Bytes, v.Deleted = report.Bytes, report.Deleted
	for _, name := range archive.SetAside {
		v.SetAside = append(v.SetAside, filepath.Join(c.Dir, name))
	}
	if v.add(c.Dir, report.Damage); len(v.Damaged) > 0 {
		v.Advice = "psyncd serve sends no damaged byte, and fetches what it needs from its upstream again"
	}
	return v, err
}

func (v *verdict) add(dir string, found []*backlog.Damage) {
	for _, damage := range found {
		problem := damage.Err.Error()
		if errors.Is(damage, os.ErrNotExist) {
			problem = "it is missing"
		}
		v.Damaged = append(v.Damaged, damagedFile{filepath.Join(dir, damage.File), problem})
	}
}

func (v verdict) String() string {
	var text strings.Builder
	for _, d := range v.Damaged {
		fmt.Fprintf(&text, "damaged: %s: %s\n", d.File, d.Problem)
	}
	for _, file := range v.SetAside {
		fmt.Fprintf(&text, "set aside earlier, and no longer used: %s\n", file)
	}
	if v.Deleted > 0 {
		fmt.Fprintf(&text, "deleted meanwhile by the running psyncd: %s\n", counted(v.Deleted, "file", "files"))
	}
	good := fmt.Sprintf("%s in %s and %s of %s", units.FormatSize(v.Bytes), counted(v.Snapshots, "snapshot", "snapshots"),
		counted(v.Segments, "segment", "segments"), counted(v.Histories, "history", "histories"))
	if v.OK {
		fmt.Fprintf(&text, "ok: %s\n", good)
	} else {
		fmt.Fprintf(&text, "good: %s\n%s; %s\n", good, counted(len(v.Damaged), "file is damaged", "files are damaged"), v.Advice)
	}
	return text.String()
}

func counted(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

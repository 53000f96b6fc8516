package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/restore"
	"github.com/psyncd/psyncd/internal/units"
)

func init() {
	register("export", "Write the data as it stood at a point, as an appendonly.aof.", &exportCmd{})
}

type historyFlag struct {
	History int `placeholder:"N" help:"0 for the current history (the default), 1 for the one before it, and so on. See psyncd export --list."`
}

type exportCmd struct {
	storeFlag
	Offset string `xor:"point" placeholder:"N|end" help:"Stop at this offset. One that psyncd log prints stops just before that command."`
	Time   string `xor:"point" placeholder:"TIME" help:"Stop after the last command that had arrived by then."`
	List   bool   `xor:"point,list" help:"Only list the histories, and what each can restore."`
	Out    string `xor:"list" placeholder:"FILE" help:"The file to write. Only its owner can read it."`
	Force  bool   `help:"Replace that file if it exists."`
	historyFlag
	JSON  bool `name:"json" help:"Print the result as JSON."`
	Quiet bool `short:"q" help:"Show no progress."`
}

func (*exportCmd) Help() string {
	return `The file holds no half transaction. A server of the origin's version (4.0 at least) or a later one loads it from an otherwise empty folder.

A TIME is "2026-03-14 15:09:26", 2026-03-14T15:09:26.535Z, 15:09, "yesterday 15:09", "10m ago" or Unix seconds. Without a zone it is local.

Exits with 5 if the point is out of range, and 3 if damage is in the way.

Examples:

	psyncd export --dir /var/lib/psyncd --list
	psyncd export --dir /var/lib/psyncd --offset 48213977 --out restored/appendonly.aof
	psyncd export --dir /var/lib/psyncd --time "10m ago" --out restored/appendonly.aof
	psyncd export --dir /var/lib/psyncd --history 1 --offset end --out restored/appendonly.aof
	redis-server --dir restored --appendonly yes --port 7000`
}

func (c *exportCmd) Run(ctx context.Context) error {
	if c.List {
		return withStoreExitCode(c.list(ctx))
	}
	point, err := c.point()
	if err != nil {
		return withExitCode(exitUsage, fmt.Errorf("%w (see psyncd export --help)", err))
	}
	store, progress := c.store(), newProgress("exporting", c.Quiet)
	done, err := store.Export(ctx, restore.ExportOptions{History: c.History, Point: point, Out: c.Out, Force: c.Force, Progress: progress.update})
	progress.finish()
	if err != nil {
		return withStoreExitCode(err)
	}
	rival := filepath.Join(filepath.Dir(c.Out), "appendonlydir")
	if _, err := os.Stat(rival); err == nil {
		store.Warn(fmt.Errorf("a server of version 7.0 or later loads %s and ignores the export; move that away", rival))
	}
	if filepath.Base(c.Out) != "appendonly.aof" {
		store.Warn(errors.New("a server loads the file only under the name appendonly.aof, or as its appendfilename"))
	}
	if c.JSON {
		return printJSON(done)
	}
	text := fmt.Sprintf("wrote %s (%s): history %d up to offset %d, %s\n",
		done.File, units.FormatSize(done.Size), done.History, done.Offset, restore.FormatTime(done.Time))
	if done.Offset < done.Asked {
		text += fmt.Sprintf("offset %d lies inside a command or a transaction, which is left out\n", done.Asked)
	}
	_, err = fmt.Print(text)
	return err
}

func (c *exportCmd) point() (p restore.Point, err error) {
	switch {
	case c.Offset == "" && c.Time == "":
		return p, errors.New("give --offset or --time, or --list to see what there is")
	case c.Out == "":
		return p, errors.New("give --out, the file to write")
	case strings.EqualFold(filepath.Ext(c.Out), ".rdb"):
		return p, errors.New("--out: as an RDB file, a server would load only the snapshot and none of the later writes; name it appendonly.aof")
	case c.Time != "":
		p.Time, err = parseTimeFlag("--time", c.Time)
		return p, err
	case strings.EqualFold(c.Offset, "end"):
		return restore.Point{Offset: restore.End}, nil
	}
	n, err := strconv.ParseUint(strings.TrimSpace(c.Offset), 10, 62)
	if err != nil {
		return p, errors.New("--offset: want a number as psyncd log prints it, or end")
	}
	return restore.Point{Offset: restore.Offset(n)}, nil
}

func parseTimeFlag(flag, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	t, err := restore.ParseTime(text, time.Now())
	if err == nil && t.IsZero() {
		err = errors.New("that is before any store")
	}
	if err != nil {
		return t, fmt.Errorf("%s: %w", flag, err)
	}
	return t, nil
}

func (c *exportCmd) list(ctx context.Context) error {
	histories, err := c.store().Histories(ctx)
	if err != nil {
		return err
	}
	if c.JSON {
		return printJSON(histories)
	}
	var text strings.Builder
	for _, h := range histories {
		age := "previous"
		if h.Number == 0 {
			age = "current"
		}
		fmt.Fprintf(&text, "history %d (%s), id %s\n  holds     %s, and the stream from offset %d to %d\n  restores  %s\n",
			h.Number, age, h.ID, counted(h.Snapshots, "snapshot", "snapshots"), h.Start, h.End, h.Restorable)
		if h.Reached > h.End {
			fmt.Fprintf(&text, "  lacks     its last part, up to offset %d\n", h.Reached)
		}
		for _, r := range h.Rewinds {
			fmt.Fprintf(&text, "  rewound   %s\n", c.store().DescribeRewind(r))
		}
	}
	if len(histories) == 0 {
		text.WriteString("no history: psyncd has not finished its first sync\n")
	}
	_, err = fmt.Print(text.String())
	return err
}

package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/psyncd/psyncd/internal/restore"
)

func init() { register("log", "Print the commands in a store.", &logCmd{}) }

type logCmd struct {
	storeFlag
	historyFlag
	Since    string          `placeholder:"TIME" help:"Only commands that arrived then or later."`
	Until    string          `placeholder:"TIME" help:"Only commands that arrived then or earlier."`
	From     string          `placeholder:"OFFSET" help:"Only commands at this offset or later. With --follow, also a line's resume, or end."`
	To       *restore.Offset `placeholder:"OFFSET" help:"Only commands at this offset or earlier."`
	Command  []string        `placeholder:"NAME" help:"Only these commands. Repeat it, or use commas."`
	Key      []string        `sep:"none" placeholder:"PATTERN" help:"Only commands with a key that matches, as in KEYS, and flushes. Repeatable."`
	DB       *int            `name:"db" placeholder:"N" help:"Only commands in this database."`
	All      bool            `help:"Also PING, SELECT and REPLCONF."`
	MaxBytes int             `default:"64" placeholder:"N" help:"Cut each argument after this many bytes (default 64)."`
	MaxArgs  int             `default:"16" placeholder:"N" help:"Show this many arguments of a command (default 16)."`
	Follow   bool            `short:"f" help:"Go on printing commands as they arrive, until Ctrl-C."`
	JSON     bool            `name:"json" help:"Print a JSON object a line."`
}

func (*logCmd) Help() string {
	return `Each line has the offset, the arrival time, the database and the command. Give that offset to psyncd export to stop just before the command.

A TIME is "2026-03-14 15:09:26", 2026-03-14T15:09:26.535Z, 15:09, "yesterday 15:09", "10m ago" or Unix seconds. Without a zone it is local.

With --follow, a "rewind" line takes back the commands from its offset on, and a "gap" line says that writes are missing or a full sync has replaced the data. With --json too, each line has a "resume" to give to --from, and a gap ends the feed with exit code 5.

Examples:

	psyncd log --dir /var/lib/psyncd --command flushall,flushdb
	psyncd log --dir /var/lib/psyncd --since "10m ago" --key 'user:42:*'
	psyncd log --dir /var/lib/psyncd --history 1 --json | tail -n 1
	psyncd log --dir /var/lib/psyncd --follow --from end`
}

func (c *logCmd) Run(ctx context.Context) error {
	opts, from, err := c.options()
	if err != nil {
		return withExitCode(exitUsage, err)
	}
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
	if c.Follow {
		return c.follow(ctx, opts, from, out)
	}
	err = c.store().Log(ctx, opts, func(command *restore.Command) error {
		if c.JSON {
			return command.WriteJSON(out)
		}
		_, err := out.Write(command.AppendText(out.AvailableBuffer()))
		return err
	})
	if flushErr := out.Flush(); err == nil {
		err = flushErr
	}
	return withStoreExitCode(err)
}

func (c *logCmd) follow(ctx context.Context, opts restore.LogOptions, from *restore.Bookmark, out *bufio.Writer) error {
	store := c.store()
	var feed restore.Feed = textFeed{out, store}
	if c.JSON {
		feed = &jsonFeed{Writer: out, store: store}
	}
	if err := store.Follow(ctx, opts, from, feed); !errors.Is(err, context.Canceled) {
		return withStoreExitCode(err)
	}
	return nil
}

func (c *logCmd) options() (opts restore.LogOptions, from *restore.Bookmark, err error) {
	opts = restore.LogOptions{History: c.History, To: c.To, DB: c.DB, All: c.All, MaxBytes: c.MaxBytes, MaxArgs: c.MaxArgs}
	if opts.Since, err = parseTimeFlag("--since", c.Since); err != nil {
		return opts, from, err
	}
	if opts.Until, err = parseTimeFlag("--until", c.Until); err != nil {
		return opts, from, err
	}
	if c.From != "" {
		bookmark, err := restore.ParseBookmark(c.From)
		if err != nil {
			return opts, from, fmt.Errorf("--from: %w", err)
		}
		from, opts.From = &bookmark, &bookmark.Offset
	}
	for _, names := range c.Command {
		opts.Commands = append(opts.Commands, strings.Fields(names)...)
	}
	for _, pattern := range c.Key {
		glob, err := restore.ParseGlob(pattern)
		if err != nil {
			return opts, from, fmt.Errorf("--key: %w", err)
		}
		opts.Keys = append(opts.Keys, glob)
	}
	switch {
	case c.Since != "" && c.Until != "" && opts.Since.After(opts.Until):
		err = fmt.Errorf("--since (%s) is after --until (%s)", restore.FormatTime(opts.Since), restore.FormatTime(opts.Until))
	case c.Follow && (c.Until != "" || c.To != nil || c.History != 0):
		err = errors.New("--follow has no end and is for the current history, so it takes no --until, --to or --history")
	case !c.Follow && from != nil && (from.Offset == restore.End || !from.AsOf.IsZero()):
		err = errors.New("--from: without --follow, want a plain offset")
	case from != nil && c.To != nil && from.Offset > *c.To:
		err = errors.New("--from is after --to")
	case c.MaxBytes < 1 || c.MaxArgs < 1:
		err = errors.New("--max-bytes and --max-args must be at least 1")
	}
	return opts, from, err
}

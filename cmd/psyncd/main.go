// Command psyncd relays one Redis master to many replicas from a store on disk.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/psyncd/psyncd/internal/config"
)

const description = `psyncd looks like one replica to a Redis or Valkey master, and like a master to any number of replicas.

Examples:

	psyncd serve --upstream 127.0.0.1:6379 --dir ./psyncd-data
	redis-cli -p 6390 REPLICAOF 127.0.0.1 6380
	psyncd status`

// Exit codes. A command picks another with withExitCode.
const (
	exitFailure = 1
	exitUsage   = 2
)

var commands []kong.Option

// register adds a subcommand: a kong struct whose Run method may take a
// context.Context, which SIGINT and SIGTERM cancel. Its Help method, if any,
// gives the examples.
func register(name, help string, cmd any) {
	commands = append(commands, kong.DynamicCommand(name, help, "", cmd))
}

type exitError struct {
	code int
	err  error
}

func (e exitError) Error() string {
	if e.err == nil {
		return fmt.Sprintf("exit status %d", e.code)
	}
	return e.err.Error()
}

func (e exitError) Unwrap() error { return e.err }

// withExitCode makes psyncd print err, unless it is nil, and exit with code.
func withExitCode(code int, err error) error { return exitError{code, err} }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	if err := execute(ctx, os.Args[1:]); err != nil {
		exit := exitError{exitFailure, err}
		if !errors.As(err, &exit) || exit.err != nil {
			fmt.Fprintln(os.Stderr, "psyncd:", err)
		}
		os.Exit(exit.code)
	}
}

func execute(ctx context.Context, args []string) error {
	parser, err := kong.New(&struct{}{}, append([]kong.Option{
		kong.Name("psyncd"),
		kong.Description(description),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, WrapUpperBound: 120}),
		kong.ValueFormatter(config.HelpFormatter),
		kong.BindTo(ctx, (*context.Context)(nil)),
	}, commands...)...)
	if err != nil {
		return err
	}
	switch {
	case len(args) == 0:
		args = []string{"--help"}
	case args[0] == "help":
		args = append(args[1:len(args):len(args)], "--help")
	case args[0] == "--version":
		args = []string{"version"}
	}
	parsed, err := parser.Parse(args)
	if err != nil {
		return withExitCode(exitUsage, usageError(err))
	}
	return parsed.Run()
}

// argumentHints name the flags that a stray argument was probably meant for.
var argumentHints = map[string]string{
	"serve":   "the master goes after --upstream and a file after --config; ",
	"check":   "the master goes after --upstream and a file after --config; ",
	"log":     "the store goes after --dir and a pattern after --key; ",
	"export":  "the store goes after --dir and the file to write after --out; ",
	"probe":   "the replica goes after --replica; ",
	"promote": "the replica goes after --replica; ",
}

func usageError(err error) error {
	var parseErr *kong.ParseError
	if !errors.As(err, &parseErr) || parseErr.Context == nil || parseErr.Context.Selected() == nil {
		return fmt.Errorf("%w (see psyncd --help)", err)
	}
	if strings.HasPrefix(err.Error(), "unexpected argument") {
		// Kong quotes it, and it may be the second word of a password.
		err = fmt.Errorf(`unexpected argument; %sa value with a space, such as "10m ago" or "host port", needs quotes`,
			argumentHints[parseErr.Context.Selected().Name])
	}
	return fmt.Errorf("%w (see psyncd %s --help)", err, parseErr.Context.Selected().Name)
}

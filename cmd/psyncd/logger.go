package main

import (
	"io"
	"os"

	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"
)

func init() { zerolog.TimeFieldFormat = "2006-01-02T15:04:05.000Z07:00" }

// newLogger logs to standard error: for people on a terminal, otherwise as JSON.
func newLogger(format string, level zerolog.Level) zerolog.Logger {
	var out io.Writer = os.Stderr
	terminal := isatty.IsTerminal(os.Stderr.Fd())
	if format == "console" || (format == "auto" && terminal) {
		out = zerolog.ConsoleWriter{Out: os.Stderr, TimeFormat: "15:04:05.000", NoColor: !terminal}
	}
	return zerolog.New(out).Level(level).With().Timestamp().Logger()
}

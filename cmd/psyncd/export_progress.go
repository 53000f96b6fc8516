package main

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/mattn/go-isatty"

	"github.com/psyncd/psyncd/internal/units"
)

// progress shows how far a long read has come: on a terminal in one line that
// it rewrites, elsewhere in a line now and then.
type progress struct {
	out         io.Writer
	terminal    bool
	what        string
	shown       time.Time
	done, total int64
}

func newProgress(what string, quiet bool) *progress {
	p := &progress{out: os.Stderr, terminal: isatty.IsTerminal(os.Stderr.Fd()), what: what, shown: time.Now()}
	if quiet {
		p.out = io.Discard
	}
	return p
}

func (p *progress) update(done, total int64) {
	p.done, p.total = done, total
	if age := time.Since(p.shown); total > 0 && (age >= 5*time.Second || (p.terminal && age >= 200*time.Millisecond)) {
		p.show()
	}
}

func (p *progress) show() {
	format := "%s: %d%% (%s of %s)\n"
	if p.shown = time.Now(); p.terminal {
		format = "%s: %d%% (%s of %s)\x1b[K\r"
	}
	_, _ = fmt.Fprintf(p.out, format, p.what, 100*p.done/p.total, units.FormatSize(p.done), units.FormatSize(p.total))
}

// finish leaves the last state standing.
func (p *progress) finish() {
	if p.total == 0 {
		return
	}
	if p.show(); p.terminal {
		_, _ = fmt.Fprintln(p.out)
	}
}

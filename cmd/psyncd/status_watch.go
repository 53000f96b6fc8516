package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const watchEvery = time.Second

// watch shows the status until ctx ends. It outlasts a restart of psyncd, and
// meanwhile shows the failure in place of figures that are no longer true.
func (c *statusCmd) watch(ctx context.Context, out io.Writer, show func(io.Writer) error) error {
	for {
		var frame bytes.Buffer
		err := show(&frame)
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil && c.JSON:
			fmt.Fprintln(os.Stderr, "psyncd:", err)
		case err != nil:
			fmt.Fprintf(&frame, "%s: %v\n", time.Now().Format(time.TimeOnly), err)
		}
		text := frame.String()
		if size := screenOf(out); size != nil && !c.JSON {
			text = redraw(text, int(size.Row), int(size.Col))
		} else if !c.JSON {
			text += "\n"
		}
		if _, err := io.WriteString(out, text); err != nil || !sleep(ctx, watchEvery) {
			return err
		}
	}
}

// screenOf is nil unless out is a terminal that knows its size.
func screenOf(out io.Writer) *unix.Winsize {
	if file, ok := out.(*os.File); ok {
		if size, err := unix.IoctlGetWinsize(int(file.Fd()), unix.TIOCGWINSZ); err == nil && size.Row > 1 && size.Col > 0 {
			return size
		}
	}
	return nil
}

// redraw replaces the screen with as much of text as fits, so that the top does not scroll away.
func redraw(text string, rows, columns int) string {
	const home, clearBelow = "\x1b[H", "\x1b[J"
	var screen strings.Builder
	for line := range strings.Lines(text) {
		if rows -= max(len(line)-2, 0)/columns + 1; rows < 1 {
			break
		}
		screen.WriteString(line)
	}
	return home + clearBelow + screen.String()
}

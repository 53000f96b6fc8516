// Command demo shows psyncd between a real origin and three real replicas. "make demo" runs it.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func main() {
	keep := flag.Bool("keep", false, "leave everything running until Ctrl-C")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	ok := run(ctx, os.Stdout, *keep)
	stop()
	if !ok {
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer, keep bool) bool {
	ok := rig.Run(ctx, out, func(t rig.T) {
		d := &demo{t: t, out: out}
		d.start()
		d.write()
		d.cutOff()
		d.resume()
		d.moveReads()
		d.compare()
		if keep {
			d.linger(ctx)
		}
	})
	fmt.Fprintln(out, "\nStopped every process and removed their files.")
	if ok && !keep {
		fmt.Fprintln(out, "To look around instead: make demo KEEP=1")
	}
	return ok
}

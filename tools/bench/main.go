// Bench plays an origin and its replicas, puts a stock redis-server and then
// psyncd in the middle, and compares them. It prints each run on standard
// error as it ends, and a Markdown table on standard output.
//
//	make bench BENCH_FLAGS='-run all -json bench.json -svg docs/bench.svg'
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/psyncd/psyncd/internal/units"
)

type options struct {
	scenarios   []scenario
	list        bool
	runs        int
	onlySide    string
	scale       float64
	duration    time.Duration
	window      int64
	psyncd      string
	psyncdFlags []string
	redis       string
	dir         string
	profiles    string
	json, svg   string
}

const (
	defaultDuration = 1500 * time.Millisecond
	defaultWindow   = 2 << 20
	leastWindow     = 256 << 10
)

func parseOptions(args []string) (*options, error) {
	o := &options{redis: cmp.Or(os.Getenv("REDIS_SERVER"), "redis-server"), window: defaultWindow}
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	selection := flags.String("run", mainGroup, "scenarios, with commas: names, families such as delay, main, growth, all, or none to only report")
	flags.BoolVar(&o.list, "list", false, "list the scenarios and their methods")
	flags.IntVar(&o.runs, "runs", 0, "runs of each side (default: each scenario's own, see -list)")
	flags.StringVar(&o.onlySide, "side", "", "run only this side, such as psyncd or stock; -json keeps the others")
	flags.Float64Var(&o.scale, "scale", 1, "shrink sizes and times by this factor for a smoke run, such as 0.01")
	flags.DurationVar(&o.duration, "duration", defaultDuration, "length of a timed phase")
	flags.Func("window", "how far the origin may run ahead of the slowest replica (default 2mb)", func(s string) (err error) {
		o.window, err = units.ParseSize(s)
		return err
	})
	flags.StringVar(&o.psyncd, "psyncd", "bin/psyncd", "the psyncd to run; $REDIS_SERVER picks the stock server")
	flags.Func("psyncd-flag", "an extra flag for psyncd serve, such as --fsync=no (repeatable)", func(s string) error {
		o.psyncdFlags = append(o.psyncdFlags, s)
		return nil
	})
	flags.StringVar(&o.dir, "dir", os.TempDir(), "where the servers keep their files: a real disk, with 11 GiB free for growth")
	flags.StringVar(&o.profiles, "pprof", "", "write a CPU profile of psyncd for each scenario into this folder")
	flags.StringVar(&o.json, "json", "", "merge the results into this file, and report all that it holds")
	flags.StringVar(&o.svg, "svg", "", "draw the main table into this file")
	_ = flags.Parse(args) // It exits on an error.

	switch {
	case flags.NArg() > 0:
		return nil, fmt.Errorf("unexpected argument %q: pick scenarios with -run", flags.Arg(0))
	case o.runs < 0 || o.duration <= 0:
		return nil, errors.New("-runs and -duration must be positive")
	case !(o.scale > 0 && o.scale <= 1):
		return nil, errors.New("-scale must be above 0 and at most 1")
	case o.window < leastWindow:
		return nil, fmt.Errorf("-window must be at least %s", units.FormatSize(leastWindow))
	case *selection == "none":
		return o, nil
	}
	var err error
	if o.scenarios, err = selectScenarios(*selection); err != nil || o.onlySide == "" {
		return o, err
	}
	for i, s := range o.scenarios {
		o.scenarios[i].sides = slices.DeleteFunc(slices.Clone(s.sides), func(s side) bool { return s.name != o.onlySide })
	}
	if o.scenarios = slices.DeleteFunc(o.scenarios, func(s scenario) bool { return len(s.sides) == 0 }); len(o.scenarios) == 0 {
		return nil, fmt.Errorf("none of these scenarios has a side %q: -list shows them", o.onlySide)
	}
	return o, nil
}

// departures lists the settings that change what the figures mean.
func (o *options) departures() string {
	var text string
	if o.scale != 1 {
		text += fmt.Sprintf("; scaled to %g", o.scale)
	}
	if o.duration != defaultDuration {
		text += "; timed for " + o.duration.String()
	}
	if o.window != defaultWindow {
		text += "; window " + units.FormatSize(o.window)
	}
	if len(o.psyncdFlags) > 0 {
		text += "; with " + strings.Join(o.psyncdFlags, " ")
	}
	if o.profiles != "" {
		text += "; while profiling"
	}
	return text
}

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func main() {
	if err := bench(); err != nil {
		progress("bench: %v", err)
		os.Exit(1)
	}
}

func bench() error {
	o, err := parseOptions(os.Args[1:])
	if err != nil {
		return err
	}
	if o.list {
		printScenarios()
		return nil
	}
	all := results{}
	if o.json != "" {
		if all, err = loadResults(o.json); err != nil {
			return err
		}
	}
	for _, s := range o.scenarios {
		if old, found := all[s.name]; found && !old.Scaled && o.scale != 1 {
			return fmt.Errorf("a scaled run would replace the full-size result of %s in %s: use another file", s.name, o.json)
		}
	}
	if len(o.scenarios) > 0 {
		err = runScenarios(o, all)
	}
	fmt.Print(table(all))
	if o.svg != "" && len(all) > 0 {
		err = errors.Join(err, os.WriteFile(o.svg, []byte(chart(all)), 0o644))
	}
	return err
}

func printScenarios() {
	for _, s := range scenarios {
		var sides []string
		for _, side := range s.sides {
			sides = append(sides, side.name)
		}
		fmt.Printf("%-16s %s; runs: %d; sides: %s\n%17s%s\n", s.name, s.group, s.runs, strings.Join(sides, ", "), "", s.method)
	}
}

// runScenarios goes on past a scenario that fails, and saves after each that does not.
func runScenarios(o *options, all results) error {
	place, err := pin()
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	setup, err := describe(ctx, o, place, o.onlySide != stockSide)
	if err != nil {
		return err
	}
	setup += o.departures()
	if err := os.Setenv("TMPDIR", o.dir); err != nil {
		return err
	}
	if o.profiles != "" {
		if err := os.MkdirAll(o.profiles, 0o755); err != nil {
			return err
		}
	}
	progress("%s", setup)

	var failures error
	for _, s := range o.scenarios {
		began := time.Now()
		progress("\n%s: %s", s.name, s.method)
		sides, err := runScenario(ctx, o, place, s)
		if ctx.Err() != nil {
			return errors.Join(failures, context.Cause(ctx))
		}
		if err != nil {
			progress("  %v", err)
			failures = errors.Join(failures, fmt.Errorf("%s: %w", s.name, err))
			continue
		}
		all.merge(s.name, result{Time: began.UTC().Truncate(time.Second), Setup: setup, Scaled: o.scale != 1, Sides: sides})
		for _, l := range lines(results{s.name: all[s.name]}, s.group) {
			progress("  %s", strings.TrimSpace(l.markdown()))
		}
		progress("  took %s", time.Since(began).Round(time.Second))
		if o.json != "" {
			failures = errors.Join(failures, all.save(o.json))
		}
	}
	progress("")
	return failures
}

// runScenario takes the sides in turn, so that a change in the machine's speed hits them alike.
func runScenario(ctx context.Context, o *options, place placement, s scenario) (map[string][]sample, error) {
	sides := map[string][]sample{}
	runs := cmp.Or(o.runs, s.runs)
	for i := range runs {
		for _, side := range s.sides {
			t := &trial{opts: o, place: place, name: s.name + "-" + strings.ReplaceAll(side.name, " ", "-")}
			if err := t.perform(ctx, side.run); err != nil {
				return nil, fmt.Errorf("%s, run %d: %w", side.name, i+1, err)
			}
			progress("  %d/%d %-9s %s", i+1, runs, side.name, t.sample)
			sides[side.name] = append(sides[side.name], t.sample)
		}
	}
	return sides, nil
}

package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/preflight"
	"github.com/psyncd/psyncd/proxy"
)

func init() {
	register("check", "Validate the configuration and try the upstream, without a sync.", &checkCmd{})
}

const checkTimeout = 30 * time.Second

type checkCmd struct {
	config.Flags
	Offline bool `help:"Only validate; connect to no server."`
}

func (*checkCmd) Help() string {
	return `Takes the flags, variables and file of "psyncd serve", and can run beside it. Given none, it takes /etc/psyncd/psyncd.yaml, unless there is a ./psyncd-data. Run it as the user who runs psyncd.

It warns of settings that will hurt, here or on the origin. Exits with 2 if the configuration is invalid, with 1 if the folder or the upstream cannot be used, and with 0 after warnings.

Examples:

	psyncd check --config /etc/psyncd/psyncd.yaml
	psyncd check --upstream rediss://redis.example.com:6379 --upstream-password-file password`
}

func (c *checkCmd) Run(ctx context.Context) error {
	w, err := packaged.load(c.Flags)
	if err != nil {
		return checkFailed(exitUsage, err)
	}
	defer w.close()
	if err := preflight.Dir(w.Dir); err != nil {
		printWarnings(w.Warnings)
		return checkFailed(exitFailure, err)
	}
	printVerdict("configuration", "", append(w.Warnings, preflight.Strays(w.Dir)...))
	if c.Offline {
		return nil
	}

	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	targets, reached := preflight.Targets(w.Config), make(chan []string, 1)
	go func() { reached <- preflight.Reach(ctx, targets, w.Access) }()
	err = checkUpstream(ctx, w)
	if warnings := <-reached; len(targets) > 0 {
		printVerdict("other servers", fmt.Sprintf(", %d of %d can be used", len(targets)-len(warnings), len(targets)), warnings)
	}
	if err != nil {
		return checkFailed(exitFailure, err)
	}
	return nil
}

func checkUpstream(ctx context.Context, w *wiring) error {
	cfg := w.proxyConfig()
	cfg.Log = zerolog.Nop()
	checked, err := proxy.Check(ctx, cfg)
	if err != nil {
		return err
	}
	if origin, err := preflight.Ask(ctx, checked.Addr, w.Access); err != nil {
		checked.Warnings = append(checked.Warnings, "the origin's settings were not checked: "+err.Error())
	} else {
		checked.Warnings = append(checked.Warnings, origin.Judge(w.Config)...)
	}
	var facts strings.Builder
	for _, fact := range []string{checked.Addr, checked.Server, checked.Role} {
		if fact != "" {
			facts.WriteString(", " + fact)
		}
	}
	// The upstream itself can be used, whatever follows.
	fmt.Printf("upstream: ok%s\n", &facts)
	printWarnings(checked.Warnings)
	printShards(w)
	return nil
}

func checkFailed(code int, err error) error { return withExitCode(code, fmt.Errorf("error: %w", err)) }

func printVerdict(subject, facts string, warnings []string) {
	verdict := "ok"
	if len(warnings) > 0 {
		verdict = counted(len(warnings), "warning", "warnings")
	}
	fmt.Printf("%s: %s%s\n", subject, verdict, facts)
	printWarnings(warnings)
}

func printWarnings(warnings []string) {
	for _, warning := range warnings {
		fmt.Println("warning:", warning)
	}
}

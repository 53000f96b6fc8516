package main

import (
	"context"
	"fmt"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/proxy"
)

func init() {
	register("check", "Validate the configuration and try the upstream, without a sync.", &checkCmd{})
}

const checkTimeout = 30 * time.Second

type checkCmd struct {
	config.Flags
	Offline bool `help:"Only validate; do not connect to the upstream."`
}

func (*checkCmd) Help() string {
	return `Takes the flags, variables and file of "psyncd serve", and can run beside it. Exits with 2 if the configuration is invalid, and with 1 if the upstream cannot be used.

Examples:

	psyncd check --config /etc/psyncd/psyncd.yaml
	psyncd check --upstream rediss://redis.example.com:6379 --upstream-password-file password`
}

func (c *checkCmd) Run(ctx context.Context) error {
	w, err := newWiring(c.Flags)
	if err != nil {
		return err
	}
	defer w.close()
	fmt.Println("configuration: ok")
	printWarnings(w.Warnings)
	if c.Offline {
		return nil
	}

	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	cfg := w.proxyConfig()
	cfg.Log = zerolog.Nop()
	checked, err := proxy.Check(ctx, cfg)
	if err != nil {
		return err
	}
	fmt.Printf("upstream: ok, %s", checked.Addr)
	for _, fact := range []string{checked.Server, checked.Role} {
		if fact != "" {
			fmt.Printf(", %s", fact)
		}
	}
	fmt.Println()
	printWarnings(checked.Warnings)
	return nil
}

func printWarnings(warnings []string) {
	for _, warning := range warnings {
		fmt.Println("warning:", warning)
	}
}

package preflight

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/replstream"
)

// Target is a server that psyncd dials with the upstream's credentials, other than the upstream.
type Target struct {
	// Flag is the setting that names it.
	Flag, Addr string
}

// Targets lists those of the configuration.
func Targets(c *config.Config) []Target {
	return slices.Concat(
		targets("--snapshot-from", c.SnapshotFrom),
		targets("--peer", c.Peers),
	)
}

// targets leaves out words such as "origin", which have no port.
func targets(flag string, values []string) (all []Target) {
	for _, value := range values {
		if strings.Contains(value, ":") {
			all = append(all, Target{flag, value})
		}
	}
	return all
}

// Reach tries all targets at once. Each must be a read-only replica or a psyncd.
// One that is not gets only a warning, since it may be back when it is needed.
func Reach(ctx context.Context, all []Target, access config.Access) []string {
	warnings := make([]string, len(all))
	var visits sync.WaitGroup
	for i, target := range all {
		visits.Go(func() {
			var unfit string
			err := visit(ctx, target.Addr, access, func(c *conn) error {
				info, err := c.Info()
				switch {
				case errors.Is(err, replstream.ErrRefused):
					unfit, err = "does not show whether it is a read-only replica; grant +info there", nil
				case err == nil && (!info.Replica || !info.ReadOnly):
					unfit = "is not a read-only replica, so psyncd will take nothing from it; name one that is"
				}
				return err
			})
			if err != nil {
				unfit = fmt.Sprintf("does not answer: %v; check the address, and that it takes the upstream's password and TLS", err)
			}
			if unfit != "" {
				warnings[i] = fmt.Sprintf("%s %s %s", target.Flag, target.Addr, unfit)
			}
		})
	}
	visits.Wait()
	return slices.DeleteFunc(warnings, func(w string) bool { return w == "" })
}

// Package preflight finds settings that are valid but will hurt. "psyncd check"
// prints what it finds, and "psyncd serve" logs it. Nothing here causes a sync.
package preflight

import (
	"errors"
	"fmt"
	"time"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/units"
)

const (
	// leastBudget is what the store sets aside for the stream before it takes any snapshot.
	leastBudget = 512 << 10
	// A size below tinySize has probably lost its unit.
	tinySize = 64 << 10

	bytesHint = "a number without a unit is bytes"
)

// Settings judges the configuration by itself. The error names what could never work.
func Settings(c *config.Config) (warnings []string, err error) {
	if window := c.RestoreWindow; window > 0 {
		if forks := c.SnapshotFrom[0] == "origin"; forks && window < time.Hour {
			warnings = append(warnings, shortWindow(window, "forks the origin"))
		} else if window < 5*time.Minute {
			warnings = append(warnings, shortWindow(window, "takes a snapshot"))
		}
	}
	if c.MaxReplay > 0 && c.MaxReplay < tinySize {
		warnings = append(warnings, fmt.Sprintf("--max-replay is %s (%s), so nearly every new replica waits for a fresh snapshot; "+
			"write a size such as 256mb, or auto", units.FormatSize(c.MaxReplay), bytesHint))
	}
	if c.SyncBandwidth > 0 && c.SyncBandwidth < tinySize {
		warnings = append(warnings, fmt.Sprintf("--sync-bandwidth is %s a second (%s), so a snapshot of 1 GiB takes %d hours; "+
			"write a rate such as 100mb", units.FormatSize(c.SyncBandwidth), bytesHint, (1<<30)/c.SyncBandwidth/3600))
	}
	if c.MaxDisk > 0 && c.MaxDisk <= leastBudget {
		err = errors.New("--max-disk is " + units.FormatSize(c.MaxDisk) + " (" + bytesHint + "), and no snapshot fits in " +
			units.FormatSize(leastBudget) + " or less; write a size such as 50gb, or auto")
	}
	return warnings, err
}

func shortWindow(window time.Duration, effect string) string {
	return fmt.Sprintf("--restore-window is %s (a number without a unit is seconds), which %s up to %.0f times an hour; "+
		"write a period such as 24h", window, effect, float64(time.Hour)/float64(window))
}

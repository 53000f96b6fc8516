package preflight

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"time"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/units"
)

const (
	sampleTime  = time.Second
	defaultPing = 10 * time.Second
	// leastCover is how long psyncd should be able to be away, and goodCover is what the cure aims at.
	leastCover, goodCover = time.Minute, 5 * time.Minute
	leastGoodBacklog      = 64 << 20
)

// Origin is what the upstream told of itself. What it did not tell is zero.
type Origin struct {
	Psyncd, Valkey bool
	// Backlog is its repl-backlog-size.
	Backlog int64
	// Dataset is its data's size in memory; of a psyncd, its snapshot's size.
	Dataset int64
	// WriteRate is in bytes of stream a second.
	WriteRate  float64
	PingPeriod time.Duration
}

// Ask watches the upstream at addr for a second. It does without INFO and CONFIG where they are refused.
func Ask(ctx context.Context, addr string, access config.Access) (o Origin, err error) {
	err = visit(ctx, addr, access, func(c *conn) error {
		if o.Psyncd = c.Chain != nil; o.Psyncd {
			info, _ := c.Info() // the size is all that is lost if this fails
			o.Dataset = info.Memory
			return nil
		}
		// Newer servers still know the old name.
		seconds, err := c.setting("repl-ping-slave-period")
		if err != nil {
			return err
		}
		o.PingPeriod = time.Duration(min(seconds, math.MaxInt32)) * time.Second
		before, err := c.info()
		if err != nil {
			return err
		}
		if len(before) == 0 {
			o.Backlog, err = c.setting("repl-backlog-size")
			return err
		}
		start := time.Now()
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(sampleTime):
		}
		after, err := c.info()
		o.Valkey, o.Backlog = after["valkey_version"] != "", after.number("repl_backlog_size")
		o.Dataset = cmp.Or(after.number("used_memory_dataset"), after.number("used_memory"))
		o.WriteRate = written(before, after) / time.Since(start).Seconds()
		return err
	})
	return o, err
}

// written is how many bytes of stream lie between two replies to INFO.
func written(before, after fields) float64 {
	growth := func(name string) float64 { return float64(max(after.number(name)-before.number(name), 0)) }
	if before.number("repl_backlog_active") == 1 {
		return growth("master_repl_offset")
	}
	// Before its first replica a master counts no stream, so take the writes' share of what clients sent.
	share := growth("rdb_changes_since_last_save") / max(growth("total_commands_processed"), 1)
	return growth("total_net_input_bytes") * min(share, 1)
}

// Judge holds the configuration against the origin.
func (o Origin) Judge(c *config.Config) (warnings []string) {
	for _, warning := range []string{o.judgeBacklog(), o.judgeTimeout(c.ReplTimeout), o.judgeBudget(c, volumeRoom(c.Dir))} {
		if warning != "" {
			warnings = append(warnings, warning)
		}
	}
	return warnings
}

func (o Origin) judgeBacklog() string {
	var fault string
	size, cover := units.FormatSize(o.Backlog), float64(o.Backlog)/o.WriteRate
	switch {
	case o.Psyncd:
		return ""
	case o.Backlog == 0:
		return "the origin does not tell its repl-backlog-size; make sure that it holds 5 minutes of writes, which the default seldom does"
	case cover < leastCover.Seconds():
		fault = fmt.Sprintf("%s, which covers %.1f seconds of its present writes (%s a second)", size, cover, units.FormatSize(int64(o.WriteRate)))
	case o.Backlog == 1<<20, o.Valkey && o.Backlog == 10<<20:
		fault = size + ", the default"
	case o.Backlog < 1<<20:
		fault = "only " + size
	default:
		return ""
	}
	good := math.Ceil(max(o.WriteRate*goodCover.Seconds()/leastGoodBacklog, 1)) * leastGoodBacklog
	return fmt.Sprintf("the origin's repl-backlog-size is %s; if it writes more than that while psyncd is away, it forks and "+
		"every replica syncs in full. On the origin, and in its file: CONFIG SET repl-backlog-size %.0fmb", fault, good/(1<<20))
}

func (o Origin) judgeTimeout(timeout time.Duration) string {
	period, known := o.PingPeriod, "repl-ping-replica-period"
	if period == 0 {
		period, known = defaultPing, "unless its repl-ping-replica-period was changed"
	}
	if timeout > period {
		return ""
	}
	return fmt.Sprintf("--repl-timeout is %s, but an idle origin sends a PING only every %s (%s), so psyncd will keep reconnecting; "+
		"set it to %s or more", timeout, period, known, 3*period)
}

// judgeBudget takes the data's size in memory for that of a snapshot, which only a fork would tell.
func (o Origin) judgeBudget(c *config.Config, room int64) string {
	budget, limit, cure := c.MaxDisk, "--max-disk is ", "raise it to "
	if room > 0 && (budget == 0 || room < budget) {
		budget, limit, cure = room, "--max-disk is bounded by the volume of --dir, which has room for ", "find room for "
	}
	need, what := 2*o.Dataset, "two snapshots"
	if c.RestoreWindow > 0 {
		stream := int64(min(2*o.WriteRate*c.RestoreWindow.Seconds(), 1<<60))
		need, what = 3*o.Dataset+stream, "three snapshots and two of --restore-window at "+units.FormatSize(int64(o.WriteRate))+" a second"
	}
	if budget == 0 || budget >= need {
		return ""
	}
	return fmt.Sprintf("%s%s, but must hold %s, and the origin's dataset is %s; %s%s or more, unless its snapshots are much smaller than that",
		limit, units.FormatSize(budget), what, units.FormatSize(o.Dataset), cure, units.FormatSize(need+need/5))
}

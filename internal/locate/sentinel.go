package locate

import (
	"context"
	"fmt"
	"net"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// NewSentinel returns a Locator that asks Sentinels for opts.MasterName.
func NewSentinel(opts Options) *Locator {
	question := fmt.Sprintf("asking Sentinel for master %q", opts.MasterName)
	return newLocator(opts, question, func(ctx context.Context, c *redis.Client) (answer, error) {
		return askSentinel(ctx, c, opts.MasterName)
	})
}

func askSentinel(ctx context.Context, c *redis.Client, name string) (answer, error) {
	// During a failover SENTINEL MASTER has the new epoch but the old address.
	// Reading the address second means that it is never older than the epoch.
	state := redis.NewMapStringStringCmd(ctx, "sentinel", "master", name)
	addr := redis.NewStringSliceCmd(ctx, "sentinel", "get-master-addr-by-name", name)
	pipe := c.Pipeline()
	_ = pipe.BatchProcess(ctx, state, addr) // only queues them
	if _, err := pipe.Exec(ctx); err != nil {
		return answer{}, err
	}
	epoch, err := strconv.ParseUint(state.Val()["config-epoch"], 10, 64)
	if err != nil {
		return answer{}, fmt.Errorf("bad config-epoch %.30q", state.Val()["config-epoch"])
	}
	parts := addr.Val()
	if len(parts) != 2 || parts[0] == "" || !validPort(parts[1]) {
		return answer{}, fmt.Errorf("bad master address %.80s", fmt.Sprintf("%q", parts))
	}
	return answer{claim: claim{net.JoinHostPort(parts[0], parts[1]), epoch}}, nil
}

func validPort(s string) bool {
	port, err := strconv.ParseUint(s, 10, 16)
	return err == nil && port != 0
}

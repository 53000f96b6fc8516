package rig

import (
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// Failed dials are what the rig is for; go-redis would log each.
func init() { logging.Disable() }

// ClientOptions suit a server of any version. They never retry, so no write is doubled.
func ClientOptions(addr string) *redis.Options {
	return &redis.Options{
		Addr:                     addr,
		Protocol:                 2,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		MaxRetries:               -1,
		DialerRetries:            1,
		PoolSize:                 64,
		DialTimeout:              Patience / 3,
		ReadTimeout:              Patience / 3,
		ContextTimeoutEnabled:    true,
	}
}

// Client returns a client that is closed when t ends.
func Client(t T, opts *redis.Options) *redis.Client {
	client := redis.NewClient(opts)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func do(t T, client *redis.Client, args []any) any {
	t.Helper()
	reply, err := client.Do(context.Background(), args...).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		t.Fatalf("%v on %s: %v", args[0], client.Options().Addr, err)
	}
	return reply
}

// Info is the fields of an INFO reply.
type Info map[string]string

// ReadInfo asks a server or a psyncd for INFO.
func ReadInfo(client *redis.Client) (Info, error) {
	text, err := client.Info(context.Background()).Result()
	return parseInfo(text), err
}

func parseInfo(text string) Info {
	info := Info{}
	for line := range strings.Lines(text) {
		if key, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			info[key] = value
		}
	}
	return info
}

// Int is a numeric field, or -1 if there is none.
func (i Info) Int(key string) int64 {
	n, err := strconv.ParseInt(i[key], 10, 64)
	if err != nil {
		return -1
	}
	return n
}

// Syncs is a master's count of the syncs that it served since it started.
type Syncs struct{ Full, Partial, PartialErr int64 }

// Syncs reads sync_full, sync_partial_ok and sync_partial_err.
func (i Info) Syncs() Syncs {
	return Syncs{Full: i.Int("sync_full"), Partial: i.Int("sync_partial_ok"), PartialErr: i.Int("sync_partial_err")}
}

// TryInfo is INFO of a server that may be down.
func (r *Redis) TryInfo() (Info, error) { return ReadInfo(r.Client) }

// Info is INFO.
func (r *Redis) Info() Info {
	r.t.Helper()
	info, err := r.TryInfo()
	must(r.t, "INFO on "+r.name, err)
	return info
}

// Syncs counts the syncs that this server has served.
func (r *Redis) Syncs() Syncs {
	r.t.Helper()
	return r.Info().Syncs()
}

// WaitInfo waits until a field of INFO has this value.
func (r *Redis) WaitInfo(key, value string) {
	r.t.Helper()
	r.await(key+":"+value+" on "+r.name, func() error {
		info, err := r.TryInfo()
		if err == nil && info[key] != value {
			return errors.New("it is " + strconv.Quote(info[key]))
		}
		return err
	})
}

// WaitLinkUp waits until a replica has synced and follows its master.
func (r *Redis) WaitLinkUp() {
	r.t.Helper()
	r.WaitInfo("master_link_status", "up")
}

// WaitLinkDown waits until a replica has noticed that its master is gone.
func (r *Redis) WaitLinkDown() {
	r.t.Helper()
	r.WaitInfo("master_link_status", "down")
}

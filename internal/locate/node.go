package locate

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// go-redis would print failed dials to standard error, past psyncd's log.
func init() { logging.Disable() }

// query asks one node who the master is.
type query func(ctx context.Context, c *redis.Client) (answer, error)

// node is a Sentinel or a Cluster node, and the connection to it.
type node struct {
	addr string
	seed bool
	id   string // of a node that is not a seed, the Cluster id it must have
	err  error  // of its last question
	// While busy, client belongs to the goroutine that asks.
	busy   bool
	client *redis.Client
}

func (n *node) ask(ctx context.Context, opts Options, q query) (a answer, err error) {
	if n.client == nil {
		n.client = newClient(n.addr, opts)
	}
	client := n.client
	// go-redis honours a context's deadline, but not its cancellation.
	defer context.AfterFunc(ctx, func() { _ = client.Close() })()
	defer func() {
		// go-redis sizes its slices by what the peer claims.
		if p := recover(); p != nil {
			err = fmt.Errorf("malformed reply: %v", p)
		}
		if err != nil {
			// Starting afresh picks up a new address, password or certificate.
			n.disconnect()
			err = redact(err, opts)
		}
	}()
	timed, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	return q(timed, client)
}

func (n *node) disconnect() {
	if n.client != nil {
		_ = n.client.Close()
		n.client = nil
	}
}

func newClient(addr string, opts Options) *redis.Client {
	return redis.NewClient(&redis.Options{
		Addr: addr,
		Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
			if opts.TLS != nil {
				if config := opts.TLS(); config != nil {
					return (&tls.Dialer{Config: config}).DialContext(ctx, network, addr)
				}
			}
			return new(net.Dialer).DialContext(ctx, network, addr)
		},
		CredentialsProvider:      opts.Credentials,
		Protocol:                 2,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		// The caller's next poll is the retry. With a pool of one, the first
		// failed dial would also start a loop of dials in the background.
		MaxRetries:            -1,
		DialerRetries:         1,
		PoolSize:              2,
		DialTimeout:           askTimeout,
		ReadTimeout:           askTimeout,
		ContextTimeoutEnabled: true,
	})
}

// redact removes a password that a server echoes, as it does with the
// arguments of an unknown command, where it may also be cut short.
func redact(err error, opts Options) error {
	text, _, _ := strings.Cut(err.Error(), ", with args beginning with")
	if opts.Credentials != nil {
		if _, password := opts.Credentials(); password != "" {
			text = strings.ReplaceAll(text, password, "***")
		}
	}
	return errors.New(text)
}

package remote

import (
	"context"
	"errors"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// ReadVitals asks a stock server for its Vitals, and renews Info with them.
func (c *Conn) ReadVitals() (replstream.Vitals, error) {
	c.AwaitAnswers(c.patience)
	asked := time.Now()
	v, err := c.Vitals()
	if err == nil {
		c.Info, c.InfoAsked = v.Info, asked
	}
	return v, err
}

// Replica is Other for a replica, which may be open although the upstream has a password.
func (d *Dialer) Replica(ctx context.Context, addr string) (*Conn, error) {
	c, err := d.Other(ctx, addr, new(wire.Traffic))
	if login := d.Login(); errors.Is(err, replstream.ErrRefused) && login.Username+login.Password != "" {
		if open, openErr := d.connect(ctx, Login{TLS: login.TLS}, addr, DialTimeout, new(wire.Traffic)); openErr == nil {
			return open, nil
		}
	}
	return c, err
}

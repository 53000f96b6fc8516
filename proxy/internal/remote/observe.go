package remote

import (
	"context"

	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// Observer asks one server for INFO again and again, on a connection of its own
// that it makes when needed. It is for one goroutine, and must be closed.
type Observer struct {
	dialer *Dialer
	addr   string
	psyncd bool
	uplink *wire.Uplink
	asker  *replstream.Observer
}

// Observe returns an Observer of the server that c is connected to.
func (c *Conn) Observe() *Observer {
	return &Observer{dialer: c.dialer, addr: c.Addr, psyncd: c.IsPsyncd()}
}

// ObservePsyncd returns an Observer of the psyncd at addr.
func (d *Dialer) ObservePsyncd(addr string) *Observer {
	return &Observer{dialer: d, addr: addr, psyncd: true}
}

// Info returns a section of INFO. Every call must have the same ctx.
func (o *Observer) Info(ctx context.Context, section string) (info replstream.Info, err error) {
	patience := min(DialTimeout, o.dialer.Timeout)
	if o.uplink == nil {
		login := o.dialer.Login()
		conn, err := o.dialer.Dial(ctx, o.addr, login.TLS, patience)
		if err != nil {
			return info, err
		}
		o.uplink = wire.NewUplink(ctx, conn, patience, new(wire.Traffic))
		o.asker = replstream.NewObserver(o.uplink.R, o.uplink, replstream.Greeting{Username: login.Username, Password: login.Password})
	}
	o.uplink.AwaitAnswers(patience)
	if o.psyncd {
		info, err = o.asker.PsyncdInfo()
	} else {
		info, err = o.asker.Info(section)
	}
	if err != nil {
		o.Close()
	}
	return info, err
}

// Close ends the connection, if there is one.
func (o *Observer) Close() {
	if o.uplink != nil {
		o.uplink.Close()
		o.uplink = nil
	}
}

package replstream

import (
	"bufio"
	"io"
)

// Observer is a connection that only asks a server for INFO. It has no handshake
// and announces nothing, so the server takes it for an ordinary client.
type Observer struct {
	m Master
	// login goes out with the first request.
	login [][]string
}

// NewObserver returns an Observer that logs in with the Greeting's user and password.
func NewObserver(r *bufio.Reader, w io.Writer, g Greeting) *Observer {
	o := &Observer{m: Master{r: r, w: w, greeting: g}}
	if g.Password != "" || g.Username != "" {
		o.login = [][]string{g.auth()}
	}
	return o
}

// Info asks for one section of INFO. A server that will not tell gives ErrRefused.
func (o *Observer) Info(section string) (Info, error) { return o.ask("INFO", section) }

// PsyncdInfo asks a psyncd for the part of INFO that its replicas may see.
func (o *Observer) PsyncdInfo() (Info, error) { return o.ask("REPLCONF", optionInfo, "1") }

func (o *Observer) ask(request ...string) (Info, error) {
	requests := append(o.login, request)
	o.login = nil
	return o.m.readInfo(o.m.callAll(requests))
}

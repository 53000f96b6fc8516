// Package probe finds out how far a stock replica may be behind the origin. It
// reads the replica's position, and has a psyncd judge it.
package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// A load balancer may pick a psyncd that knows less than the replica's own.
	// Every answer is an upper bound, so the best of several counts.
	tries = 4
	// tryAgainAfter keeps a hung psyncd from using up all the time.
	tryAgainAfter = time.Second
)

var errNotPsyncd = errors.New("it is no psyncd, or one too old to know staleness; name one with --psyncd")

// Probe is one question about one replica.
type Probe struct {
	Replica Server
	// Psyncd is the replica's master if it has no Addr. Without a login of its
	// own it gets the replica's, should it ask for one.
	Psyncd   Server
	MaxStale time.Duration
}

// Run returns the replica's staleness if that is within MaxStale, and otherwise why it is not current.
func (p Probe) Run(ctx context.Context) (time.Duration, error) {
	info, err := p.Replica.ask(ctx, "INFO")
	if err != nil {
		return 0, fmt.Errorf("asking the replica: %w", err)
	}
	r, err := readReplica(info)
	if err != nil {
		return 0, err
	}
	p.Psyncd.Addr = cmp.Or(p.Psyncd.Addr, r.master)
	stale, err := p.bestAnswer(ctx, r.Position)
	switch {
	case err != nil:
		err = fmt.Errorf("asking %s: %w", p.Psyncd.Addr, err)
	case stale >= status.Unknown:
		err = errors.New("it is unknown how far it is behind the origin")
	case stale > p.MaxStale:
		err = fmt.Errorf("it may be %s behind the origin, which is more than %s", stale, p.MaxStale)
	}
	if err != nil && !r.linkUp {
		err = fmt.Errorf("its link is down; %w", err)
	}
	return stale, err
}

type replica struct {
	replstream.Position
	master string
	linkUp bool
}

// readReplica fails unless INFO gives a position that the replica's data is sure to have.
func readReplica(info string) (r replica, err error) {
	fields := map[string]string{}
	for line := range strings.Lines(info) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		fields[key] = value
	}
	r.master, r.linkUp = net.JoinHostPort(fields["master_host"], fields["master_port"]), fields["master_link_status"] == "up"
	id, idErr := replstream.ParseID(fields["master_replid"])
	offset, offsetErr := strconv.ParseUint(fields["slave_repl_offset"], 10, 62)
	switch {
	case fields["loading"] == "1":
		return r, errors.New("it is loading its data")
	case fields["role"] != "slave":
		return r, errors.New("it is not a replica")
	case idErr != nil || offsetErr != nil:
		return r, errors.New("it does not tell its position, as servers do from Redis 4.0")
	case !r.linkUp && fields["slave_repl_offset"] != fields["master_repl_offset"]:
		// A failed load leaves it empty, and still showing its former id and master_repl_offset.
		return r, errors.New("its link is down, and it has no position to resume from")
	}
	r.Position = replstream.Position{ID: id, Offset: replstream.Offset(offset)}
	return r, nil
}

type answer struct {
	stale time.Duration
	err   error
}

// bestAnswer asks on new connections until an answer is within MaxStale or the tries are used up.
func (p Probe) bestAnswer(ctx context.Context, at replstream.Position) (time.Duration, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan answer, tries)
	var best answer
	for asked, heard := 0, 0; heard < tries; {
		if asked < tries {
			asked++
			go func() { answers <- p.askPsyncd(ctx, at) }()
		}
		select {
		case <-time.After(tryAgainAfter):
		case next := <-answers:
			if heard++; heard == 1 || (next.err == nil && (best.err != nil || next.stale < best.stale)) {
				best = next
			}
			// psyncd slows down an address that keeps giving a wrong password, and the replica shares ours.
			if (next.err == nil && next.stale <= p.MaxStale) || refusedWith(next.err, "WRONGPASS") {
				return best.stale, best.err
			}
		}
	}
	return best.stale, best.err
}

func (p Probe) askPsyncd(ctx context.Context, at replstream.Position) answer {
	request := []string{"PSYNCD", "STALENESS", string(at.ID), strconv.FormatInt(int64(at.Offset), 10)}
	reply, err := p.Psyncd.ask(ctx, request...)
	if refusedWith(err, "NOAUTH") && p.Psyncd.Login == (Login{}) && p.Replica.Login != (Login{}) {
		p.Psyncd.Login = p.Replica.Login
		reply, err = p.Psyncd.ask(ctx, request...)
	}
	if refusedWith(err, "ERR unknown") {
		err = errNotPsyncd
	}
	if err != nil {
		return answer{err: err}
	}
	ms, err := strconv.ParseUint(reply, 10, 63)
	if err != nil {
		return answer{err: errNotPsyncd}
	}
	return answer{stale: time.Duration(min(int64(ms), status.Unknown.Milliseconds())) * time.Millisecond}
}

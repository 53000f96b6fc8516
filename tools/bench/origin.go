package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"strings"
	"sync/atomic"

	"github.com/tidwall/redcon"
)

const originID = "be7c4be7c4be7c4be7c4be7c4be7c4be7c4be7c4"

// An origin plays a master's half of the handshake and sends its snapshot, once.
// The load then writes the stream on that link.
type origin struct {
	addr   string
	data   dataset
	taken  atomic.Bool
	synced chan syncedLink
}

type syncedLink struct {
	link *link
	sum  uint32 // the snapshot's CRC-32C
	err  error
}

// startOrigin serves until ctx ends.
func startOrigin(ctx context.Context, data dataset, config *tls.Config) (*origin, error) {
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = ln.Close() })
	o := &origin{addr: ln.Addr().String(), data: data, synced: make(chan syncedLink, 1)}
	go func() {
		for {
			conn, err := ln.Accept()
			if err != nil {
				return
			}
			context.AfterFunc(ctx, func() { _ = conn.Close() })
			go o.serve(newLink(conn, config, tls.Server))
		}
	}()
	return o, nil
}

func (o *origin) serve(l *link) {
	for commands := redcon.NewReader(l); ; {
		command, err := commands.ReadCommand()
		if err != nil {
			l.close()
			return
		}
		reply := "-ERR unknown command\r\n"
		switch strings.ToUpper(string(command.Args[0])) {
		case "PING":
			reply = "+PONG\r\n"
		case "REPLCONF":
			reply = "+OK\r\n"
		case "PSYNC":
			if !o.taken.Swap(true) {
				o.synced <- o.sendSnapshot(l)
				return
			}
			reply = "-NOMASTERLINK the benchmark's origin syncs once\r\n"
		}
		// A failed write shows in the next read.
		_, _ = io.WriteString(l, reply)
	}
}

func (o *origin) sendSnapshot(l *link) syncedLink {
	sum := crc32.New(castagnoli)
	_, err := fmt.Fprintf(l, "+FULLRESYNC %s 0\r\n$%d\r\n", originID, o.data.size)
	if err == nil {
		err = o.data.write(io.MultiWriter(l, sum))
	}
	return syncedLink{link: l, sum: sum.Sum32(), err: err}
}

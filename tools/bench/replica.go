package main

import (
	"bufio"
	"bytes"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"
)

type replicaState int

const (
	awaitingReply replicaState = iota
	awaitingLength
	inSnapshot
	streaming
)

// fullSync is the offset of a replica that holds nothing.
const fullSync = -1

// A replica reads and checksums what a tier sends, and keeps none of it.
type replica struct {
	link  *link
	state replicaState
	line  []byte

	snapshotSize, snapshotLeft int64
	snapshotSum                uint32

	from, offset int64 // it has read the stream's bytes in (from, offset]
	sum          uint32

	// A background replica is there to disturb: it is not timed, and is read last.
	background bool
	nextMark   int
}

// greet does a stock replica's handshake up to PSYNC.
func (r *replica) greet(port int) error {
	replies := bufio.NewReaderSize(r.link, 256)
	for _, command := range [][]string{
		{"PING"},
		{"REPLCONF", "listening-port", strconv.Itoa(port)},
		{"REPLCONF", "capa", "eof", "capa", "psync2"},
	} {
		if _, err := r.link.Write(appendCommand(nil, command...)); err != nil {
			return err
		}
		reply, err := replies.ReadString('\n')
		if err != nil {
			return err
		}
		if reply[0] != '+' {
			return fmt.Errorf("%s was answered with %q", command[0], reply)
		}
	}
	return nil
}

func (r *replica) psync() error {
	if r.from == fullSync {
		return r.send("PSYNC", "?", "-1")
	}
	return r.send("PSYNC", originID, strconv.FormatInt(r.from+1, 10))
}

func (r *replica) ack() error {
	return r.send("REPLCONF", "ACK", strconv.FormatInt(r.offset, 10))
}

func (r *replica) send(args ...string) error {
	if _, err := r.link.Write(appendCommand(nil, args...)); err != nil {
		return err
	}
	return r.link.sock.flush()
}

// consume takes the next bytes that followed PSYNC.
func (r *replica) consume(p []byte) error {
	for r.state < inSnapshot {
		part, rest, whole := bytes.Cut(p, []byte("\n"))
		r.line, p = append(r.line, part...), rest
		if !whole {
			return nil
		}
		line := strings.TrimSpace(string(r.line))
		r.line = r.line[:0]
		if err := r.consumeLine(line); err != nil {
			return err
		}
	}
	if r.state == inSnapshot {
		n := min(int64(len(p)), r.snapshotLeft)
		r.snapshotSum = crc32.Update(r.snapshotSum, castagnoli, p[:n])
		if r.snapshotLeft -= n; r.snapshotLeft > 0 {
			return nil
		}
		r.state, p = streaming, p[n:]
	}
	r.sum = crc32.Update(r.sum, castagnoli, p)
	r.offset += int64(len(p))
	return nil
}

func (r *replica) consumeLine(line string) error {
	var err error
	switch {
	case line == "":
	case r.state == awaitingLength:
		_, err = fmt.Sscanf(line, "$%d", &r.snapshotSize)
		r.state, r.snapshotLeft = inSnapshot, r.snapshotSize
	case r.from == fullSync:
		_, err = fmt.Sscanf(line, "+FULLRESYNC %s %d", new(string), &r.from)
		r.state, r.offset = awaitingLength, r.from
	case strings.HasPrefix(line, "+CONTINUE"):
		r.state = streaming
	default:
		return fmt.Errorf("asked to resume at %d, got %q", r.from, line)
	}
	if err != nil {
		return fmt.Errorf("asked for a full sync with $length framing, got %q", line)
	}
	return nil
}

// A snapshotCheck is what is known of the origin's snapshot.
type snapshotCheck struct {
	size int64
	sum  uint32
	// verbatim is false where Redis writes a snapshot of its own, which can
	// only be held to the size of the origin's.
	verbatim bool
}

// verify fails unless the replica read the origin's bytes.
func (r *replica) verify(work *workload, snapshot snapshotCheck) error {
	if want := work.sum(r.from, r.offset); r.sum != want {
		return fmt.Errorf("the stream in (%d, %d] has checksum %08x, the origin's has %08x", r.from, r.offset, r.sum, want)
	}
	switch {
	case r.snapshotSize == 0:
	case r.snapshotSize < snapshot.size:
		return fmt.Errorf("the snapshot has %d bytes, the origin's has %d", r.snapshotSize, snapshot.size)
	case snapshot.verbatim && r.snapshotSum != snapshot.sum:
		return fmt.Errorf("the snapshot has checksum %08x, the origin's has %08x", r.snapshotSum, snapshot.sum)
	}
	return nil
}

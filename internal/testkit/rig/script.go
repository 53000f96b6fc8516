package rig

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"

	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

// Script is an origin whose stream the test writes, for what only newer servers
// send. A real server holds its data and makes its snapshots.
type Script struct {
	Addr string
	// Data is what its replicas must equal.
	Data *Redis

	t    T
	opts ScriptOptions

	mu      sync.Mutex
	moved   *sync.Cond
	id      replstream.ID
	earlier replstream.Position
	stream  []byte
	conns   map[net.Conn]bool
	edit    func(version string, rdb []byte) []byte
	asked   []string
}

// ScriptOptions describe a Script.
type ScriptOptions struct {
	// Info has further lines for INFO. NoInfo refuses that command.
	Info   []string
	NoInfo bool
}

// StartScript starts an origin without data.
func StartScript(t T, opts ScriptOptions) *Script {
	t.Helper()
	s := &Script{Addr: Addr(t), Data: StartRedis(t), t: t, opts: opts, id: replstream.NewID(), conns: map[net.Conn]bool{}}
	s.moved = sync.NewCond(&s.mu)
	listener, err := net.Listen("tcp", s.Addr)
	must(t, "listening as a scripted origin", err)
	var accepting, serving sync.WaitGroup
	accepting.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			s.locked(func() { s.conns[conn] = true })
			serving.Go(func() { s.serve(conn) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		accepting.Wait()
		s.locked(s.hangUp)
		serving.Wait()
	})
	return s
}

func (s *Script) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.moved.Broadcast()
	f()
}

func (s *Script) hangUp() {
	for conn := range s.conns {
		_ = conn.Close()
	}
	clear(s.conns)
}

// Do runs commands, whose words are separated by spaces, and sends them on.
func (s *Script) Do(commands ...string) { s.Play(commands, commands...) }

// Play sends commands in one piece, and runs others in their place.
func (s *Script) Play(sent []string, run ...string) {
	s.t.Helper()
	s.locked(func() {
		for _, command := range run {
			var args []any
			for word := range strings.FieldsSeq(command) {
				args = append(args, word)
			}
			s.Data.Do(args...)
		}
		for _, command := range sent {
			s.stream = replstream.AppendRequest(s.stream, strings.Fields(command)...)
		}
	})
}

// Offset is where the stream ends.
func (s *Script) Offset() (end int64) {
	s.locked(func() { end = int64(len(s.stream)) })
	return end
}

// FailOver goes on as a promoted replica that had reached offset. The commands bring Data back to there.
func (s *Script) FailOver(offset int64, undo ...string) {
	s.Play(nil, undo...)
	s.locked(func() {
		s.earlier = replstream.Position{ID: s.id, Offset: replstream.Offset(offset)}
		s.id, s.stream = replstream.NewID(), s.stream[:offset:offset]
		s.hangUp()
	})
}

// EditSnapshots passes each snapshot through edit, with the version that its
// receiver announced. It has no checksum, and a nil result is a failed save.
func (s *Script) EditSnapshots(edit func(version string, rdb []byte) []byte) {
	s.locked(func() { s.edit = edit })
}

// Forks lists the version that was announced for each snapshot so far.
func (s *Script) Forks() (versions []string) {
	s.locked(func() { versions = append(versions, s.asked...) })
	return versions
}

func (s *Script) serve(conn net.Conn) {
	defer func() { _ = conn.Close() }()
	r := bufio.NewReader(conn)
	var offer replstream.Offer
	for {
		request, err := replstream.ReadRequest(r, replstream.Limits{Args: 32, Bytes: 4096})
		if err != nil || len(request) == 0 {
			return
		}
		reply := "+OK\r\n"
		switch strings.ToUpper(request[0]) {
		case "PING":
			reply = "+PONG\r\n"
		case "INFO":
			reply = s.info()
		case "REPLCONF":
			_ = offer.Apply(request[1:]) // as with a real server, a refusal would not matter
		case "PSYNC":
			from, _ := replstream.ParsePSYNC(request[1:])
			s.sync(conn, r, offer, from)
			return
		}
		if _, err := io.WriteString(conn, reply); err != nil {
			return
		}
	}
}

func (s *Script) info() string {
	if s.opts.NoInfo {
		return "-NOPERM this user has no permissions to run the 'info' command\r\n"
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	text := fmt.Sprintf("role:master\r\nmaster_replid:%s\r\nmaster_repl_offset:%d\r\nmaster_replid2:%s\r\nsecond_repl_offset:%d\r\n"+
		"repl_backlog_first_byte_offset:1\r\n%s\r\n", s.id, len(s.stream), s.earlier.ID, s.earlier.Offset.Next(), strings.Join(s.opts.Info, "\r\n"))
	return fmt.Sprintf("$%d\r\n%s\r\n", len(text), text)
}

func (s *Script) sync(conn net.Conn, r io.Reader, offer replstream.Offer, from replstream.Position) {
	var next []byte
	failed := false
	s.locked(func() {
		end := replstream.Offset(len(s.stream))
		if from.ID == s.id && from.Offset <= end || from.ID != "" && from.ID == s.earlier.ID && from.Offset <= s.earlier.Offset {
			next = []byte(offer.ContinueLine(s.id))
			return
		}
		from, s.asked = replstream.Position{ID: s.id, Offset: end}, append(s.asked, offer.Version)
		rdb := s.snapshot(offer.Version)
		if next, failed = []byte(replstream.FullResyncLine(from)), rdb == nil; !failed {
			next = append(append(next, rdbstream.LengthLine(int64(len(rdb)))...), rdb...)
		}
	})
	go func() {
		_, _ = io.Copy(io.Discard, r)
		s.locked(func() { delete(s.conns, conn) })
	}()
	for open := true; open; {
		if _, err := conn.Write(next); err != nil || failed || offer.SnapshotOnly {
			return
		}
		s.mu.Lock()
		for s.conns[conn] && int(from.Offset) == len(s.stream) {
			s.moved.Wait()
		}
		if open = s.conns[conn]; open {
			next, from.Offset = s.stream[from.Offset:], replstream.Offset(len(s.stream))
		}
		s.mu.Unlock()
	}
}

// snapshot needs mu.
func (s *Script) snapshot(version string) []byte {
	const checksumSize = 8
	if s.Data.Client.Save(context.Background()).Err() != nil {
		return nil
	}
	rdb, err := os.ReadFile(s.Data.DumpPath())
	if err != nil {
		return nil
	}
	if s.edit == nil {
		return rdb
	}
	clear(rdb[len(rdb)-checksumSize:])
	return s.edit(version, rdb)
}

package localsnap

import (
	"bufio"
	"io"
	"math"
	"os"
	"strings"
)

const (
	keptLines   = 3
	maxLineText = 300
)

// serverLog is the private server's output. It is a file and not a pipe so
// that, after a reply, scan has seen everything logged before that reply.
type serverLog struct {
	file    *os.File
	scanned int64
	crashed bool
	// failure is the first complaint about a replayed command; last are the
	// latest other lines. Neither quotes the data.
	failure string
	last    []string
}

func createServerLog(path string) (*serverLog, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	return &serverLog{file: file}, nil
}

// scan reads the whole lines that are new.
func (l *serverLog) scan() {
	r := bufio.NewReader(io.NewSectionReader(l.file, l.scanned, math.MaxInt64-l.scanned))
	// What follows a failure or a crash is a dump of commands and memory.
	for l.failure == "" && !l.crashed {
		line, err := r.ReadString('\n')
		if err != nil {
			return
		}
		l.scanned += int64(len(line))
		l.note(line)
	}
}

func (l *serverLog) note(line string) {
	if _, text, ok := strings.Cut(line, " # "); ok {
		line = text
	}
	for _, quote := range []string{", with args beginning with", "Query buffer during protocol error"} {
		line, _, _ = strings.Cut(line, quote)
	}
	line = strings.TrimSpace(line)
	line = line[:min(len(line), maxLineText)]
	switch {
	case strings.HasPrefix(line, "Latest backlog"), strings.Contains(line, "cluster support disabled"), strings.Contains(line, "Try CLUSTER HELP"):
		return // the feeder lets only harmless Cluster commands through
	case strings.Contains(line, "== CRITICAL =="):
		l.failure = line
		if _, reply, ok := strings.Cut(line, ": "); ok {
			l.failure = reply
		}
		return
	case strings.Contains(line, "BUG REPORT START"):
		l.crashed, line = true, "it crashed"
	case line == "", strings.HasPrefix(line, "WARNING"):
		return
	}
	l.last = append(l.last, line)
	l.last = l.last[max(0, len(l.last)-keptLines):]
}

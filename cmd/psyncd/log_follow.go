package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/restore"
)

// textFeed prints "log --follow" for people. Events go with the commands, so that a pipe keeps their order.
type textFeed struct {
	*bufio.Writer
	store restore.Store
}

func (f textFeed) Command(c *restore.Command, _ restore.Bookmark) error {
	_, err := f.Write(c.AppendText(f.AvailableBuffer()))
	return err
}

func (f textFeed) Rewind(r backlog.Rewind, _ restore.Bookmark) error {
	_, err := fmt.Fprintf(f, "rewind: the commands from offset %d on are taken back: %s\n", r.Offset, f.store.DescribeRewind(r))
	return err
}

func (f textFeed) Gap(why error, next restore.Bookmark) error {
	_, err := fmt.Fprintf(f, "gap: %v; going on from offset %d\n", why, next.Offset)
	return err
}

// jsonFeed prints "log --follow --json" for programs.
type jsonFeed struct {
	*bufio.Writer
	store restore.Store
	line  bytes.Buffer
}

func (f *jsonFeed) Command(c *restore.Command, at restore.Bookmark) error {
	f.line.Reset()
	if err := c.WriteJSON(&f.line); err != nil {
		return err
	}
	_, err := fmt.Fprintf(f, "%s,\"resume\":%q}\n", bytes.TrimSuffix(f.line.Bytes(), []byte("}\n")), at)
	return err
}

func (f *jsonFeed) Rewind(r backlog.Rewind, at restore.Bookmark) error {
	return f.event("rewind", f.store.DescribeRewind(r), at)
}

// Gap ends the feed, since a program that overlooked it would differ from the origin for good.
func (f *jsonFeed) Gap(why error, next restore.Bookmark) error {
	if err := f.event("gap", why.Error(), next); err != nil {
		return err
	}
	return fmt.Errorf("%w; --from %s goes on without the writes between", why, next)
}

func (f *jsonFeed) event(kind, detail string, at restore.Bookmark) error {
	event := struct {
		Event  string         `json:"event"`
		Offset restore.Offset `json:"offset"`
		Detail string         `json:"detail"`
		Resume string         `json:"resume,omitempty"`
	}{kind, at.Offset, detail, at.String()}
	if kind == "gap" {
		event.Resume = "" // a program that restarts from its last bookmark must meet the gap again
	}
	return json.NewEncoder(f).Encode(event)
}

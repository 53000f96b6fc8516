package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

// forCluster reports whether only Cluster nodes run the current command.
func (s *stream) forCluster() bool {
	return replstream.ClusterEffect(s.name, nil, nil) != replstream.NotCluster
}

// clusterCommand is one that only Cluster nodes run.
type clusterCommand struct {
	name string
	// words has the starts of the arguments, up to maxClusterWords of them.
	words []string
}

// maxClusterWords lets every slot be a range of its own.
const maxClusterWords = 2 + 2*clusterSlots

func (c *clusterCommand) add(word []byte) {
	if len(c.words) < maxClusterWords {
		c.words = append(c.words, string(word))
	}
}

func (c *clusterCommand) word(i int) string {
	if i >= len(c.words) {
		return ""
	}
	return c.words[i]
}

func (c *clusterCommand) changesData() bool {
	return replstream.ClusterEffect([]byte(c.name), []byte(c.word(0)), []byte(c.word(1))) == replstream.ChangesData
}

// mayDelete reports whether the command may have deleted a key that g matches.
func (c *clusterCommand) mayDelete(g *Glob) bool {
	var bounds []string
	switch {
	case !c.changesData():
		return false
	case c.name == "TRIMSLOTS" && len(c.words) > 2:
		bounds = c.words[2:]
	case c.name == "CLUSTER" && strings.EqualFold(c.word(0), "flushslot"):
		bounds = []string{c.word(1), c.word(1)}
	}
	if bounds == nil || g.slot == anySlot {
		return true
	}
	for pair := range slices.Chunk(bounds, 2) {
		first, okFirst := parseLength([]byte(pair[0]))
		last, okLast := parseLength([]byte(pair[len(pair)-1]))
		if !okFirst || !okLast || first <= g.slot && g.slot <= last {
			return true
		}
	}
	return false
}

// readClusterCommand takes the arguments of the current command.
func (s *stream) readClusterCommand() (*clusterCommand, error) {
	c := &clusterCommand{name: string(s.upper)}
	var word []byte
	for range s.args {
		if _, err := s.nextArg(); err != nil {
			return nil, err
		}
		word = word[:0]
		if err := s.takeArg(func(p []byte) { word = append(word, p[:min(len(p), maxLine-len(word))]...) }); err != nil {
			return nil, err
		}
		c.add(word)
	}
	return c, nil
}

// barrierError is a unit that no standalone server can replay.
type barrierError struct {
	command *clusterCommand
	// before is the offset at which the unit starts.
	before Offset
}

func (b *barrierError) Error() string {
	name := b.command.name
	if name == "CLUSTER" {
		name = string(appendWord([]byte(name+" "), []byte(strings.ToUpper(b.command.word(0))), false))
	}
	return fmt.Sprintf("%s at offset %d changes the data on Cluster nodes only, so a standalone server cannot replay past it; "+
		"--offset %[2]d takes what comes before it", name, b.before)
}

// withLaterSnapshot adds to a refusal how to get at later data.
func withLaterSnapshot(err error, h *backlog.Archived, asked Offset) error {
	if !errors.As(err, new(*barrierError)) && !errors.Is(err, rdbstream.ErrImporting) {
		return err
	}
	if i := slices.IndexFunc(h.Snapshots, func(s backlog.Snapshot) bool { return s.Offset > asked }); i >= 0 {
		return fmt.Errorf("%w; the next snapshot is at --offset %d", err, h.Snapshots[i].Offset)
	}
	return fmt.Errorf("%w; for the present data, send psyncd PSYNCD REFRESH and export again once it has the snapshot", err)
}

// checkLoadable refuses a snapshot that was taken during a slot import.
func checkLoadable(ctx context.Context, h *backlog.Archived, i int) error {
	rdb, err := h.OpenSnapshot(ctx, i)
	if err != nil {
		return err
	}
	defer rdb.Close()
	importing, err := rdbstream.Importing(&stream{ctx: ctx, src: rdb})
	if importing {
		return fmt.Errorf("the snapshot at offset %d cannot be exported: %w", h.Snapshots[i].Offset, rdbstream.ErrImporting)
	}
	return err
}

// Read gives the source's bytes as they are.
func (s *stream) Read(p []byte) (int, error) {
	if err := s.fill(); err != nil {
		return 0, err
	}
	return copy(p, s.consume(min(len(p), len(s.rest)))), nil
}

const (
	clusterSlots = 16384
	anySlot      = -1
)

// slotOf returns the slot of the keys that start with prefix, or anySlot if
// that depends on the rest. With whole, there is no rest.
func slotOf(prefix string, whole bool) int64 {
	_, rest, _ := strings.Cut(prefix, "{")
	if tag, _, closed := strings.Cut(rest, "}"); closed && tag != "" {
		prefix = tag
	} else if !whole {
		return anySlot
	}
	const xmodem = 0x1021
	var crc uint16
	for _, c := range []byte(prefix) {
		crc ^= uint16(c) << 8
		for range 8 {
			crc = crc<<1 ^ xmodem*(crc>>15)
		}
	}
	return int64(crc % clusterSlots)
}

package journal

import (
	"fmt"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

// Position words a position for a decision's detail.
func Position(p replstream.Position) string {
	if p.ID == "" {
		return "a snapshot"
	}
	return fmt.Sprintf("%.8s after %d", p.ID, p.Offset)
}

// History words what the store holds of the stream.
func History(h backlog.History) string {
	if h.ID == "" {
		return "nothing"
	}
	return fmt.Sprintf("%.8s from %d to %d", h.ID, h.Start, h.End)
}

// Snapshot words the snapshot in service.
func Snapshot(state backlog.State) string {
	if state.Snapshot == nil {
		return "no usable snapshot"
	}
	return fmt.Sprintf("a snapshot of %d bytes at %d, with %d bytes to replay", state.Snapshot.Size, state.Snapshot.Offset, state.End-state.Snapshot.Offset)
}

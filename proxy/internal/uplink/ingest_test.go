package uplink

import (
	"io"
	"runtime"
	"testing"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/internal/testkit/storetest"
	"github.com/psyncd/psyncd/proxy/internal/barrier"
	"github.com/psyncd/psyncd/proxy/internal/fanout"
	"github.com/psyncd/psyncd/proxy/internal/journal"
	"github.com/psyncd/psyncd/replstream"
)

// loneCommands gives one command a read, the worst case for each step of the hot path.
type loneCommands struct {
	command []byte
	left    int
}

func (r *loneCommands) Read(p []byte) (int, error) {
	if r.left--; r.left < 0 {
		return 0, io.EOF
	}
	return copy(p, r.command), nil
}

func TestIngestAllocatesNothingPerCommand(t *testing.T) {
	store := storetest.Synced(t)
	link := New(Config{}, Needs{Store: store, Barriers: barrier.New(store, zerolog.Nop()), Publisher: new(fanout.Hub), Journal: journal.New(zerolog.Nop())})

	const commands = 20_000
	stream := &loneCommands{replstream.AppendRequest(nil, "SET", "key", "value"), commands}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := link.ingest(t.Context(), stream)
	runtime.ReadMemStats(&after)
	if got, want := int(store.Written()), commands*len(stream.command); got != want {
		t.Fatalf("stored %d bytes of %d: %v", got, want, err)
	}
	// The store's own goroutines allocate a little each second.
	if n := after.Mallocs - before.Mallocs; n > commands/10 {
		t.Errorf("%d allocations for %d commands", n, commands)
	}
}

package barrier

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/rdbstream"
	"github.com/psyncd/psyncd/replstream"
)

var (
	set  = replstream.AppendRequest(nil, "SET", "k", "*1\r\n$9\r\nTRIMSLOTS\r\n")
	trim = replstream.AppendRequest(nil, "TRIMSLOTS", "RANGES", "1", "5", "5")
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T) *backlog.Store {
	store, err := backlog.Open(t.TempDir(), backlog.Options{})
	must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	snapshot, err := store.Receive(replstream.Position{ID: replstream.NewID()}, 0)
	must(t, err)
	defer snapshot.Close()
	_, err = snapshot.Write(rdbstream.Empty())
	must(t, err)
	must(t, snapshot.Replace(backlog.Snapshot{}))
	return store
}

// ingest does what a link does, and returns the store's new end.
func ingest(t *testing.T, store *backlog.Store, x *Index, units ...[]byte) Offset {
	x.Begin()
	scanner := replstream.NewScanner(0)
	for _, unit := range units {
		_, err := scanner.Scan(unit)
		must(t, err)
		x.Arriving(scanner.TakeCluster(), store.State().End.Add(len(unit)))
		must(t, store.Append(unit, 0))
	}
	must(t, store.Flush())
	return store.State().End
}

// wantRoom checks how far a replica at offset may go.
func wantRoom(t *testing.T, x *Index, offset, limit Offset, barred bool) {
	t.Helper()
	after, err := x.After(t.Context(), offset)
	if n, stops := x.Room(offset); err != nil || after != barred || stops != barred || offset+Offset(n) != limit {
		t.Errorf("from %d: room for %d bytes, barred %t and %t, %v; want up to %d, %t", offset, n, after, stops, err, limit, barred)
	}
}

func TestBarriersAreKnownLiveAfterARestartAndAfterARewind(t *testing.T) {
	store := newStore(t)
	live := New(store, zerolog.Nop())
	filler := bytes.Repeat(set, 2*scanChunk/len(set))
	first := ingest(t, store, live, set)
	between := ingest(t, store, live, trim)
	second := ingest(t, store, live, filler)
	past := ingest(t, store, live, trim)
	end := ingest(t, store, live, set)
	restarted := New(store, zerolog.Nop())
	for _, x := range []*Index{live, restarted} {
		wantRoom(t, x, past, end, false)
		wantRoom(t, x, second, second, true)
		wantRoom(t, x, 0, first, true)
		wantRoom(t, x, between, second, true)
	}

	_, err := store.Rewind(replstream.Position{ID: replstream.NewID(), Offset: second})
	must(t, err)
	end = ingest(t, store, live, set, set, set)
	for _, x := range []*Index{live, New(store, zerolog.Nop())} {
		wantRoom(t, x, between, end, false)
		wantRoom(t, x, 0, first, true)
	}
}

func TestAnOffsetInsideAUnitHidesNoBarrier(t *testing.T) {
	store := newStore(t)
	transaction := slices.Concat(replstream.AppendRequest(nil, "MULTI"), set, replstream.AppendRequest(nil, "EXEC"))
	end := ingest(t, store, New(store, zerolog.Nop()), set, trim, transaction)
	first := Offset(len(set))
	for offset := range end {
		x := New(store, zerolog.Nop())
		if offset < first.Add(len(trim)) {
			wantRoom(t, x, offset, max(first, offset), true)
		} else {
			wantRoom(t, x, offset, end, false)
		}
		wantRoom(t, x, 0, first, true)
	}
}

func TestALongReshardKeepsItsFirstBarrier(t *testing.T) {
	store := newStore(t)
	x := New(store, zerolog.Nop())
	var units [][]byte
	for range 2 * maxSpans {
		units = append(units, set, trim)
	}
	end := ingest(t, store, x, units...)
	wantRoom(t, x, 0, Offset(len(set)), true)
	wantRoom(t, x, end, end, false)
	if len(x.spans) > maxSpans {
		t.Errorf("%d spans", len(x.spans))
	}
}

func TestABurstCostsFewSyncsAndStarvesNobody(t *testing.T) {
	const tick, length = 100 * time.Millisecond, 5 * time.Minute
	for gap, most := range map[time.Duration]int{tick: 6, 3 * time.Second: 7, 9 * time.Second: 7} {
		var b burst
		var last, served Offset
		start, syncs := time.Now(), 0
		servedAt := start
		for elapsed := time.Duration(0); elapsed < length+11*time.Second; elapsed += tick {
			now := start.Add(elapsed)
			if elapsed < length && elapsed%gap == 0 {
				b.extend(now, 0)
				last++
			}
			if b.due(now, 0, last) > served {
				served, servedAt, syncs = last, now, syncs+1
			}
			if now.Sub(servedAt) > 70*time.Second {
				t.Fatalf("a barrier every %s: no sync since %s", gap, servedAt.Sub(start))
			}
		}
		if syncs > most || served != last {
			t.Errorf("a barrier every %s: %d syncs, the last after barrier %d of %d", gap, syncs, served, last)
		}
	}
}

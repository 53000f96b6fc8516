package backlog

import (
	"errors"
	"flag"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/psyncd/psyncd/internal/testkit/faultfs"
	"github.com/psyncd/psyncd/replstream"
)

// fixSeed draws the same cases every time, unless -rapid.seed is given.
func fixSeed(t *testing.T) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		if err := seed.Set("1"); err != nil {
			t.Fatal(err)
		}
	}
}

func TestStoreAgainstModel(t *testing.T) {
	fixSeed(t)
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			opts := smallStore
			opts.Fsync = rapid.SampledFrom([]Fsync{FsyncEverySec, FsyncAlways}).Draw(t, "fsync")
			m := &machine{trial: newTrial(t, opts).run(begun...)}
			m.want = m.s.position()
			t.Repeat(rapid.StateMachineActions(m))
			m.closeReaders()
			m.close()
		})
	})
}

// machine is a trial whose methods rapid calls in any order.
type machine struct {
	*trial
	// want is where the store must stand.
	want    replstream.Position
	readers []*follower
}

func draw(t *rapid.T, what string, low, high int) int { return rapid.IntRange(low, high).Draw(t, what) }

func (m *machine) advance(units, size int) {
	_, end := m.m.next(m.want, units, size)
	m.want.Offset = end.Offset
}

func (m *machine) newID() {
	id := m.s.position().ID
	m.expect(id != m.want.ID, "the id has not changed")
	m.want.ID = id
}

func (m *machine) Append(t *rapid.T) {
	for range draw(t, "appends", 1, 6) {
		size := draw(t, "size", 0, 2500)
		m.advance(1, size)
		m.run(feed(1, size))
	}
}

func (m *machine) AppendMany(t *rapid.T) {
	units := draw(t, "units", 2, 3)
	m.advance(units, 10)
	m.run(nextBlock, feed(units, 10))
}

func (m *machine) AppendParts(t *rapid.T) {
	size, finish := draw(t, "size", 0, 5000), rapid.Bool().Draw(t, "finish")
	if finish {
		m.advance(1, size)
	}
	between := rapid.SampledFrom([]step{nextBlock, doSync, doCheckpoint, doTrim}).Draw(t, "between")
	m.run(feedParts(draw(t, "parts", 2, 4), size, finish, between), doPrepare)
}

func (m *machine) Background(t *rapid.T) {
	m.run(rapid.SampledFrom([]step{doSync, doCheckpoint, doTrim, doScrub}).Draw(t, "job"))
}

func (m *machine) Replace(t *rapid.T) {
	m.want.Offset = Offset(draw(t, "offset", 0, 20000))
	m.run(fullSync(m.want.Offset, draw(t, "size", 1, 1000)))
	m.newID()
	m.expect(m.settled.Snapshot != nil && len(m.settled.Earlier) == 0, "%+v", m.settled)
}

func (m *machine) Refresh(t *rapid.T) {
	units := draw(t, "units", 0, 3)
	at := m.m.back(m.want, units).Offset
	if err := refresh(units, draw(t, "size", 1, 1000))(m.trial); errors.Is(err, ErrNotHeld) {
		m.expect(at < m.s.State().Start, "a snapshot at %d was refused", at)
	} else {
		m.must(err)
	}
}

func (m *machine) Fork(t *rapid.T) {
	old := m.want
	forkedHere := slices.ContainsFunc(m.settled.Earlier, func(p replstream.Position) bool { return p.Offset == old.Offset })
	m.run(failover(draw(t, "ahead", 0, 2)))
	m.newID()
	m.expect(m.settled.Holds(old) || forkedHere, "%v is no longer held", old)
}

func (m *machine) Rewind(t *rapid.T) {
	units := draw(t, "units", 1, 3)
	at := m.m.back(m.want, units).Offset
	if at == m.want.Offset {
		return
	}
	old := m.want.ID
	if err := rewind(units)(m.trial); errors.Is(err, ErrCannotRewind) {
		// The scan needs a boundary before it.
		m.expect(errors.Is(err, ErrNotHeld), "%v", err)
		m.expect(m.s.State().Start > m.m.back(m.want, 1<<20).Offset, "the whole stream is held, yet: %v", err)
	} else {
		m.must(err)
		m.newID()
		m.want.Offset = at
		last, _ := m.s.State().Limit(old)
		m.expect(last <= at, "the old id is good up to %d, past the fork at %d", last, at)
	}
}

func (m *machine) OpenReader(t *rapid.T) {
	st := m.s.State()
	r, err := m.s.Full(true)
	m.expect((err == nil) == (st.Snapshot != nil), "Full gave %v", err)
	if err != nil || rapid.Bool().Draw(t, "resume") {
		if err == nil {
			r.Close()
		}
		ids := append(slices.Clone(st.Earlier), replstream.Position{ID: st.ID, Offset: st.End})
		last := rapid.SampledFrom(ids).Draw(t, "id")
		from := replstream.Position{ID: last.ID, Offset: Offset(draw(t, "offset", int(st.Start)-1, int(st.End)+1))}
		r, err = m.s.Resume(from)
		held := from.Offset >= st.Start && from.Offset <= min(st.End, last.Offset)
		if m.expect((err == nil) == held, "Resume(%v) of %+v gave %v", from, st.History, err); !held {
			return
		}
	}
	m.readers = append(m.readers, m.m.follow(r))
}

func (m *machine) ReadOn(t *rapid.T) {
	buf := make([]byte, draw(t, "bytes", 1, 5000))
	m.readers = slices.DeleteFunc(m.readers, func(f *follower) bool {
		err := f.read(buf)
		if m.expect(err == nil || expectedStop(err), "%v", err); err == nil || f.Idle() {
			return false
		}
		f.Close()
		return true
	})
}

func (m *machine) closeReaders() {
	for _, f := range m.readers {
		f.Close()
	}
	m.readers = nil
}

func (m *machine) Restart(*rapid.T) {
	m.closeReaders()
	m.close()
	m.must(m.open())
}

func (m *machine) Crash(t *rapid.T) {
	m.closeReaders()
	loss := rapid.SampledFrom(faultfs.Losses).Draw(t, "loss")
	image := m.disk.Crash(loss, rapid.Uint64().Draw(t, "seed"))
	m.survives(image.Crash(faultfs.Kill, 0), loss, "at rest")
	m.disk = image
	m.must(m.open())
	m.want.Offset = m.settled.End
}

func (m *machine) Check(*rapid.T) {
	m.settle()
	m.expect(m.s.position() == m.want, "the store is at %v, want %v", m.s.position(), m.want)
	m.must(m.m.served(m.s))
	m.accounted()
}

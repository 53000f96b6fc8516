package policy

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

func at(id replstream.ID, offset replstream.Offset) replstream.Position {
	return replstream.Position{ID: id, Offset: offset}
}

// ours went from id a to b at 300 and to c at 500.
var ours = backlog.History{ID: "c", Start: 100, End: 1000, Earlier: []replstream.Position{at("a", 300), at("b", 500)}}

func TestAnswer(t *testing.T) {
	const long = time.Hour
	down := func(h *Holding) { h.LinkUp = false }
	for name, c := range map[string]struct {
		ask    Ask
		change func(*Holding)
		action Action
		reason string
	}{
		"at the start":               {Ask{From: at("c", 100)}, nil, Continue, InBacklog},
		"at the end, origin down":    {Ask{From: at("c", 1000)}, down, Continue, InBacklog},
		"two failovers ago":          {Ask{From: at("a", 300)}, nil, Continue, InBacklog},
		"without any snapshot":       {Ask{From: at("b", 200)}, func(h *Holding) { h.Snapshot = nil }, Continue, InBacklog},
		"a byte past the fork":       {Ask{From: at("a", 301)}, nil, Full, PastFork},
		"past the fork and the end":  {Ask{From: at("b", 2000)}, nil, Full, PastFork},
		"a byte too old":             {Ask{From: at("c", 99)}, nil, Full, TooOld},
		"a stranger":                 {Ask{From: at("x", 400)}, nil, Full, UnknownID},
		"a stranger, origin down":    {Ask{From: at("x", 400)}, down, Full, UnknownID},
		"a stranger in a failover":   {Ask{From: at("x", 400)}, func(h *Holding) { h.LinkUp, h.LinkFor = false, 0 }, Wait, UnknownID},
		"new":                        {Ask{}, down, Full, NoPosition},
		"ahead":                      {Ask{From: at("c", 1001)}, nil, Wait, Ahead},
		"ahead for good":             {Ask{From: at("c", 1001), Waited: long}, nil, Full, Ahead},
		"ahead, link just back":      {Ask{From: at("c", 1001), Waited: long}, func(h *Holding) { h.LinkFor = 0 }, Wait, Ahead},
		"ahead, origin down":         {Ask{From: at("c", 1001), Waited: long, PSYNC2: true}, down, Later, Ahead},
		"ahead, origin down, old":    {Ask{From: at("c", 1001), Waited: long}, down, Wait, Ahead},
		"a byte too much replay":     {Ask{}, func(h *Holding) { h.MaxReplay-- }, Prefer, NoPosition},
		"long replay, refresh tried": {Ask{Refreshed: true}, func(h *Holding) { h.MaxReplay-- }, Full, NoPosition},
		"no snapshot":                {Ask{Refreshed: true}, func(h *Holding) { h.Snapshot = nil }, Need, NoPosition},
		"nothing yet":                {Ask{Waited: long}, func(h *Holding) { *h = Holding{} }, Wait, NoHistory},
	} {
		h := Holding{History: ours, Snapshot: &backlog.Snapshot{Offset: 600}, MaxReplay: 400, LinkUp: true, LinkFor: long, Patience: time.Minute}
		if c.change != nil {
			c.change(&h)
		}
		if action, reason := Answer(c.ask, h); action != c.action || reason != c.reason {
			t.Errorf("%s: got %d (%s), want %d (%s)", name, action, reason, c.action, c.reason)
		}
	}
}

func TestResume(t *testing.T) {
	info := func(now replstream.Position, earlier ...replstream.Position) replstream.Info {
		return replstream.Info{Position: now, Earlier: earlier}
	}
	lagging := info(at("c", 900))
	lagging.Replica = true
	for name, c := range map[string]struct {
		info   replstream.Info
		from   replstream.Position
		ifFull string
		behind bool
	}{
		"no INFO":                 {info(at("", 0)), at("c", 1000), ForkUnknown, false},
		"the same master":         {info(at("c", 1200)), at("c", 1000), Overrun, false},
		"promoted ahead of us":    {info(at("d", 1200), at("c", 1100)), at("c", 1000), Overrun, false},
		"promoted behind us":      {info(at("d", 1200), at("c", 800)), at("c", 800), Overrun, false},
		"a sibling of our master": {info(at("d", 900), at("b", 700)), at("b", 500), Overrun, false},
		"the old master":          {info(at("a", 900)), at("a", 300), Overrun, false},
		"a psyncd, two ids on":    {info(at("e", 990), at("b", 500), at("c", 950), at("d", 960)), at("c", 950), Overrun, false},
		"forked before we hold":   {info(at("d", 900), at("a", 99)), at("c", 1000), ForkNotHeld, false},
		"unrelated":               {info(at("x", 5), at("y", 3)), at("c", 1000), Unrelated, false},
		"a lagging replica":       {lagging, at("c", 1000), StillBehind, true},
	} {
		plan := Resume(ours, c.info)
		if plan.From != c.from || plan.IfFull != c.ifFull || plan.Behind != c.behind || plan.Related != (c.info.ID != "" && c.ifFull != Unrelated) {
			t.Errorf("%s: got %+v", name, plan)
		}
	}
	if plan := Resume(backlog.History{}, info(at("c", 5))); plan != (Plan{IfFull: EmptyStore}) {
		t.Errorf("empty store: got %+v", plan)
	}
}

// A lineage is the model: every id with the bytes written under it, each byte
// naming the id that wrote it, so that two streams agree only where they should.
type lineage struct {
	ids     []replstream.ID
	streams map[replstream.ID][]int
	earlier map[replstream.ID][]replstream.Position
}

func drawLineage(t *rapid.T) lineage {
	l := lineage{streams: map[replstream.ID][]int{}, earlier: map[replstream.ID][]replstream.Position{}}
	for i := range rapid.IntRange(1, 6).Draw(t, "ids") {
		id := replstream.ID(strconv.Itoa(i))
		if i > 0 {
			parent := rapid.SampledFrom(l.ids).Draw(t, "parent")
			fork := replstream.Offset(rapid.IntRange(0, len(l.streams[parent])).Draw(t, "fork"))
			l.streams[id] = slices.Clone(l.streams[parent][:fork])
			for _, p := range append(slices.Clone(l.earlier[parent]), at(parent, fork)) {
				l.earlier[id] = append(l.earlier[id], at(p.ID, min(p.Offset, fork)))
			}
		}
		l.ids = append(l.ids, id)
		l.streams[id] = append(l.streams[id], slices.Repeat([]int{i}, rapid.IntRange(1, 6).Draw(t, "written"))...)
	}
	return l
}

func (l lineage) position(t *rapid.T, who string) replstream.Position {
	id := rapid.SampledFrom(l.ids).Draw(t, who)
	return at(id, replstream.Offset(rapid.IntRange(0, len(l.streams[id])).Draw(t, who+" offset")))
}

func (l lineage) history(t *rapid.T) backlog.History {
	end := l.position(t, "we")
	start := rapid.IntRange(0, int(end.Offset)).Draw(t, "start")
	return backlog.History{ID: end.ID, Start: replstream.Offset(start), End: end.Offset, Earlier: l.earlier[end.ID]}
}

// agree reports whether the streams of two ids are the same up to an offset.
func (l lineage) agree(p replstream.Position, id replstream.ID) bool {
	n := int(p.Offset)
	return n <= len(l.streams[id]) && n <= len(l.streams[p.ID]) && slices.Equal(l.streams[p.ID][:n], l.streams[id][:n])
}

func TestContinueMeansTheSameBytes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := drawLineage(t)
		h := l.history(t)
		for _, id := range l.ids {
			for n := range len(l.streams[id]) + 1 {
				from := at(id, replstream.Offset(n))
				ancestor := id == h.ID || slices.ContainsFunc(h.Earlier, func(p replstream.Position) bool { return p.ID == id })
				want := ancestor && l.agree(from, h.ID) && from.Offset >= h.Start && from.Offset <= h.End
				action, _ := Answer(Ask{From: from}, Holding{History: h})
				if (action == Continue) != want || h.Holds(from) != want {
					t.Fatalf("%+v against %+v: action %d, want +CONTINUE: %t", from, h, action, want)
				}
			}
		}
	})
}

func TestResumeNamesOnlySharedBytes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := drawLineage(t)
		h, theirs := l.history(t), l.position(t, "upstream")
		plan := Resume(h, replstream.Info{Position: theirs, Earlier: l.earlier[theirs.ID]})
		if plan.IfFull == ForkNotHeld {
			if l.agree(at(h.ID, h.Start), theirs.ID) {
				t.Fatalf("gave up, though %+v and %+v agree at our start", h, theirs)
			}
			return
		}
		if !plan.Related || !h.Holds(plan.From) || !l.agree(plan.From, h.ID) || !l.agree(plan.From, theirs.ID) {
			t.Fatalf("%+v from %+v to %+v", plan, h, theirs)
		}
		if next := at(h.ID, plan.From.Offset+1); next.Offset <= h.End && l.agree(next, theirs.ID) {
			t.Fatalf("%+v rewinds further than %+v and %+v need", plan, h, theirs)
		}
	})
}

func TestSuspect(t *testing.T) {
	state := func(size int64, empty bool, stream replstream.Offset) backlog.State {
		return backlog.State{History: backlog.History{ID: "a", End: stream}, Snapshot: &backlog.Snapshot{Empty: empty}, SnapshotSize: size}
	}
	for name, c := range map[string]struct {
		ours        backlog.State
		size        int64
		empty, want bool
	}{
		"first sync":                {backlog.State{}, 90, true, false},
		"empty after empty":         {state(90, true, 0), 90, true, false},
		"our data is in the stream": {state(90, true, 500), 90, true, true},
		"a few keys since restart":  {state(90, true, 1<<30), 400, false, true},
		"under a tenth":             {state(100<<20, false, 0), 9 << 20, false, true},
		"over a tenth":              {state(100<<20, false, 0), 11 << 20, false, false},
		"a busy small dataset":      {state(5<<20, false, 1<<30), 5 << 20, false, false},
	} {
		if got := Suspect(c.ours, c.size, c.empty); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestSuspectRewind(t *testing.T) {
	for name, c := range map[string]struct {
		size          int64
		at, fork, end replstream.Offset
		memory        int64
		want          bool
	}{
		"to the empty dump of our first sync": {90, 0, 0, 1 << 30, 1 << 20, true},
		"a little, on a small dataset":        {90, 0, 9000, 10000, 1 << 20, false},
		"far, but not past the data":          {1 << 30, 0, 0, 1 << 30, 1 << 20, false},
		"past our snapshot, to little":        {1 << 30, 500, 0, 1000, 1 << 20, true},
		"past our snapshot, to as much":       {1 << 30, 500, 0, 1000, 1 << 30, false},
		"past our snapshot, to who knows":     {1 << 30, 500, 0, 1000, 0, false},
	} {
		ours := backlog.State{History: backlog.History{ID: "a", End: c.end}, Snapshot: &backlog.Snapshot{Offset: c.at, Size: c.size}, SnapshotSize: c.size}
		if got := SuspectRewind(ours, c.fork, c.memory); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestBackoff(t *testing.T) {
	b, now := Backoff{First: time.Second, Longest: 3 * time.Second}, time.Now()
	for _, want := range []time.Duration{time.Second, 2 * time.Second, 3 * time.Second, 3 * time.Second} {
		if b.Fail(now); b.Left(now) != want || b.Left(now.Add(want)) != 0 {
			t.Fatalf("waits %s, want %s", b.Left(now), want)
		}
	}
	if b.Reset(); b.Left(now) != 0 {
		t.Error("still waits after Reset")
	}
}

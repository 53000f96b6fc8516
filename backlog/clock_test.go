package backlog

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestClockRunsOnAfterAStepBack(t *testing.T) {
	var c clock
	c.advance(noon, 0)
	wall := noon.Add(-10 * time.Minute)
	for elapsed, last := time.Second, noon; elapsed < 2*time.Hour; elapsed += time.Second {
		wall = wall.Add(time.Second)
		got := c.advance(wall, time.Second)
		if !got.After(last) || got.Before(wall) || !c.wall(got).Equal(wall) || (elapsed < keepLead && !got.Equal(noon.Add(elapsed))) {
			t.Fatalf("%v after the step it gives %v, after %v, with the wall clock at %v", elapsed, got, last, wall)
		}
		last = got
	}
	if c.lead != 0 {
		t.Errorf("it is still %v ahead", c.lead)
	}
}

func TestClockStepsBackBetweenTwoRuns(t *testing.T) {
	var tr *trial
	var asked time.Time
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(30 * time.Minute)
		tr = newTrial(t, roomy).run(begun...).run(nextBlock, feed(1, 10))
		asked = time.Now()
		tr.close()
	})
	// A new bubble's clock begins half an hour earlier.
	synctest.Test(t, func(t *testing.T) {
		tr.t = t
		tr.must(tr.open())
		want := tr.settled.End
		tr.run(nextBlock, feed(1, 10), nextBlock, refresh(0, 100), feed(1, 10), doCheckpoint)
		time.Sleep(time.Minute)
		st := tr.s.State()
		for _, at := range []time.Time{st.Snapshot.Taken, st.RestoreFrom, tr.s.Arrival(want)} {
			tr.expect(time.Since(at).Round(time.Second) == time.Minute, "an age of %v, want a minute", time.Since(at))
		}
		tr.offsetAt(asked, want)
	})
}

func (tr *trial) offsetAt(at time.Time, want Offset) {
	tr.t.Helper()
	ctx := tr.t.(*testing.T).Context()
	a, err := readArchive(ctx, tr.disk, livePace)
	tr.must(err)
	got, err := a.Histories[0].OffsetAt(ctx, at)
	tr.expect(err == nil && got == want, "the stream had come to %d at %v, want %d: %v", got, at, want, err)
}

// The first release recorded the wall clock as it was.
func TestTimesOutOfOrderNeverLeadPastThePoint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := newTrial(t, smallStore).run(fullSync(0, 10))
		var ends []Offset
		for _, minutes := range []Offset{10, 20, 30, 5, 6, 7, 8, 15, 40} {
			p, end := tr.m.next(tr.s.position(), 1, 500)
			_, err := tr.s.store(p, true, end.DB, minute(minutes))
			tr.must(err, tr.s.Sync())
			ends = append(ends, end.Offset)
		}
		for minutes, want := range map[Offset]Offset{9: 0, 25: ends[1], 35: ends[7], 45: ends[8]} {
			tr.offsetAt(minute(minutes), want)
		}
	})
}

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func minute(n Offset) time.Time { return noon.Add(time.Duration(n) * time.Minute) }

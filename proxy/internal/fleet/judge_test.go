package fleet

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/proxy/internal/downlink"
	"github.com/psyncd/psyncd/proxy/internal/uplink"
	"github.com/psyncd/psyncd/proxy/internal/wire"
	"github.com/psyncd/psyncd/replstream"
)

// world is all that a Fleet needs. Every offset in it is current.
type world struct {
	history   backlog.History
	standings []downlink.Standing
}

func (w *world) Note(string) string                       { return "" }
func (w *world) SetNote(string, string) error             { return nil }
func (w *world) State() backlog.State                     { return backlog.State{History: w.history} }
func (w *world) Master() (string, context.Context, error) { return "", context.Background(), nil }
func (w *world) Standings() []downlink.Standing           { return w.standings }
func (w *world) TakeKeptOut() []downlink.Standing         { return nil }

type liveLink struct{}

func (liveLink) State() uplink.State                       { return uplink.State{Live: true} }
func (liveLink) Chain() []string                           { return nil }
func (liveLink) Staleness(replstream.Offset) time.Duration { return 0 }
func (liveLink) Traffic() *wire.Traffic                    { return nil }

func newWorld(replicas int) (*world, *Fleet) {
	w := &world{history: backlog.History{ID: "old", End: 1 << 20}}
	for i := range replicas {
		w.standings = append(w.standings, downlink.Standing{
			Addr: fmt.Sprintf("192.0.2.1:%d", 10000+i), Trusted: true, Since: time.Now(), LastAck: time.Now().Add(time.Hour),
			Position: replstream.Position{ID: "old", Offset: replstream.Offset(100 + i)},
		})
	}
	return w, New(Config{MaxStale: time.Hour}, Needs{Store: w, Link: liveLink{}, Target: w, Roster: w, Log: zerolog.Nop()})
}

func TestAfterAFailoverOnlyAReplicaThatResumesKeepsItsReaders(t *testing.T) {
	w, f := newWorld(2)
	w.history.ID, w.history.Earlier = "new", []replstream.Position{{ID: "old", Offset: 1 << 20}}
	w.standings[0].Unfit = status.OfferSyncing
	w.standings[1].Unfit, w.standings[1].Position = status.OfferSyncing, replstream.Position{}
	f.judge()
	if got := f.View().Replicas; len(got) != 1 || got[0].Addr != w.standings[0].Addr {
		t.Errorf("offered are %+v", got)
	}
}

func BenchmarkJudge5000(b *testing.B) {
	_, f := newWorld(5000)
	b.ReportAllocs()
	for b.Loop() {
		f.judge()
	}
}

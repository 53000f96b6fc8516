package policy

import (
	"testing"

	"github.com/psyncd/psyncd/backlog"
	"github.com/psyncd/psyncd/replstream"
)

func TestUseOfAPeer(t *testing.T) {
	type earlier = []replstream.Position
	server := func(id replstream.ID, from, to replstream.Offset, path string, before earlier) replstream.Info {
		return replstream.Info{
			Position: replstream.Position{ID: id, Offset: to}, HasBacklog: true, BacklogFrom: from, Earlier: before,
			Replica: path != "", Path: path, LinkUp: path == replstream.PathLive, HasSnapshot: true,
		}
	}
	const live, down = replstream.PathLive, replstream.PathDown
	ours := backlog.History{ID: "b", End: 1000, Earlier: earlier{{ID: "a", Offset: 500}}}
	overrun := server("b", 5000, 6000, "", nil)
	for name, tc := range map[string]struct{ got, want PeerUse }{
		"our path is down":              {PeerAlone(ours, server("b", 0, 2000, live, nil), false), Relay},
		"and the peer a little behind":  {PeerAlone(ours, server("b", 0, 990, live, nil), false), Relay},
		"both are cut off, and level":   {PeerAlone(ours, server("b", 0, 1000, down, nil), false), NoUse},
		"both are cut off, it has more": {PeerAlone(ours, server("b", 0, 1100, down, nil), false), FillGap},
		"it is on the branch we left":   {PeerAlone(ours, server("a", 0, 9000, live, nil), false), NoUse},
		"it is on a sibling branch":     {PeerAlone(ours, server("c", 0, 9000, live, earlier{{ID: "a", Offset: 600}}), false), NoUse},
		"it has not left the old one":   {PeerAlone(ours, server("b", 0, 9000, live, nil), true), NoUse},
		"it has found the new master":   {PeerAlone(ours, server("c", 0, 9000, live, earlier{{ID: "b", Offset: 1000}}), true), Relay},
		"it would take us back":         {PeerAlone(ours, server("c", 0, 9000, live, earlier{{ID: "b", Offset: 900}}), false), NoUse},
		"it has another history":        {PeerAlone(ours, server("x", 0, 9000, live, nil), false), NoUse},
		"it no longer has our place":    {PeerAlone(ours, server("b", 3000, 9000, live, nil), false), StartOver},
		"and is cut off too":            {PeerAlone(ours, server("b", 3000, 9000, down, nil), false), NoUse},
		"and is on the old master":      {PeerAlone(ours, server("b", 3000, 9000, live, nil), true), NoUse},
		"we have nothing":               {PeerAlone(backlog.History{}, server("x", 0, 9000, live, nil), false), TakeSnapshot},
		"the origin has our place":      {PeerBesideOrigin(ours, server("b", 0, 2000, "", nil), server("b", 0, 2000, live, nil)), NoUse},
		"but only just":                 {PeerBesideOrigin(ours, server("b", 990, 2000, "", nil), server("b", 0, 2000, live, nil)), FillGap},
		"its backlog has run out":       {PeerBesideOrigin(ours, overrun, server("b", 0, 6000, live, nil)), FillGap},
		"the peer's too":                {PeerBesideOrigin(ours, overrun, server("b", 3000, 6000, live, nil)), TakeSnapshot},
		"the peer ends before it":       {PeerBesideOrigin(ours, overrun, server("b", 0, 2000, down, nil)), NoUse},
		"the origin has left the peer":  {PeerBesideOrigin(ours, server("c", 5000, 6000, "", earlier{{ID: "b", Offset: 1000}}), server("b", 0, 6000, live, nil)), NoUse},
	} {
		if tc.got != tc.want {
			t.Errorf("%s: %q, want %q", name, tc.got, tc.want)
		}
	}
}

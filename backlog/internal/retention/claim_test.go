package retention

import (
	"testing"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/backlog/internal/manifest"
)

func TestWhatAClaimMayCost(t *testing.T) {
	holding := func(current *manifest.History, previous []*manifest.History, asides ...Aside) Holdings {
		return Holdings{Current: current, Previous: previous, Asides: asides, Pinned: func(*files.Blob) bool { return false }, Budget: 1000, Now: noon}
	}
	inService := holding(shaped(300, 0), nil)
	replaced := holding(shaped(300, 0), retiredAt(0, shaped(0, 0)))
	rewound := holding(shaped(0, 0), nil, Aside{Name: "writes" + files.AbandonSuffix})
	rewound.Current.Rewinds = []manifest.Rewind{{File: rewound.Asides[0].Name, At: noon}}
	neededStream := Victim{Of: inService.Current, Blob: inService.Current.Segments[0]}
	oldSnapshot := Victim{Of: replaced.Previous[0], Blob: replaced.Previous[0].Snapshots[0]}

	for name, tc := range map[string]struct{ got, want Victim }{
		"the stream may take what the snapshot needs": {inService.ForWrite(Shortage{}), neededStream},
		"a preferable snapshot may not":               {inService.ForWrite(Shortage{Claim: MayTakeExpendable}), Victim{}},
		"and goes before it":                          {inService.ForWrite(Shortage{Optional: MayTakeExpendable}), Victim{Incoming: true}},
		"a replaced history outlasts a harmless one":  {replaced.ForWrite(Shortage{Optional: MayTakeHarmless}), Victim{Incoming: true}},
		"but not the last chance of one":              {replaced.ForWrite(Shortage{Optional: MayTakeExpendable}), oldSnapshot},
		"the budget takes new abandoned writes last":  {rewound.ForWrite(Shortage{}), Victim{Aside: &rewound.Asides[0]}},
		"a volume that others have filled never does": {rewound.ForWrite(Shortage{VolumeOnly: true}), Victim{}},
		"headroom may cost a replaced history":        {replaced.ForHeadroom(false, false), oldSnapshot},
		"but not beside an unfinished snapshot":       {replaced.ForHeadroom(false, true), Victim{}},
		"nor when there is enough":                    {replaced.ForHeadroom(true, false), Victim{}},
	} {
		if tc.got != tc.want {
			t.Errorf("%s: got %+v, want %+v", name, tc.got, tc.want)
		}
	}
}

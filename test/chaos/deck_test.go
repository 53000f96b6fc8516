package chaos

import (
	"math/rand/v2"
	"regexp"
	"slices"

	"github.com/psyncd/psyncd/internal/testkit/faultdisk"
)

// deck deals faults in a shuffled order, so that a short run has every kind too.
type deck[R any] struct{ all, left []faultOf[R] }

func newDeck[R any](table []faultOf[R], only *regexp.Regexp) (d deck[R]) {
	for _, f := range table {
		if only.MatchString(f.kind) && (faultdisk.Supported || !f.needsDisk) {
			d.all = append(d.all, slices.Repeat([]faultOf[R]{f}, f.weight)...)
		}
	}
	return d
}

func (d *deck[R]) empty() bool { return len(d.all) == 0 }

func (d *deck[R]) deal(rng *rand.Rand) faultOf[R] {
	if len(d.left) == 0 {
		d.left = slices.Clone(d.all)
		rng.Shuffle(len(d.left), func(i, j int) { d.left[i], d.left[j] = d.left[j], d.left[i] })
	}
	f := d.left[0]
	d.left = d.left[1:]
	return f
}

// putBack has these dealt next.
func (d *deck[R]) putBack(faults []faultOf[R]) { d.left = slices.Concat(faults, d.left) }

// newDecks skips a fleet that CHAOS_ONLY picks nothing of.
func newDecks[R any](s *stage, overlapping, alone []faultOf[R]) (faultDeck, sceneDeck deck[R]) {
	faultDeck, sceneDeck = newDeck(overlapping, s.only), newDeck(alone, s.only)
	switch {
	case len(newDeck(slices.Concat(faults, scenes), s.only).all)+len(newDeck(slices.Concat(pairFaults, pairScenes), s.only).all) == 0:
		s.t.Fatalf("CHAOS_ONLY=%q matches no kind of fault that this system has", s.only)
	case faultDeck.empty() && sceneDeck.empty():
		s.t.Skipf("CHAOS_ONLY=%q is for the other fleet", s.only)
	}
	return faultDeck, sceneDeck
}

// overlap injects up to most of the faults that are allowed, and repairs some on the way.
func overlap[R any](s *stage, r R, d *deck[R], most int, allowed func(faultOf[R]) bool) {
	var postponed []faultOf[R]
	for n := 1 + s.rng.IntN(most); n > 0 && len(postponed) < most; {
		f := d.deal(s.rng)
		if !allowed(f) {
			continue
		}
		s.linger()
		if !f.inject(r) {
			postponed = append(postponed, f)
			continue
		}
		n--
		s.count(f.kind)
		if len(s.repairs) > 0 && s.rng.IntN(4) == 0 {
			s.repairOne()
		}
	}
	d.putBack(postponed)
}

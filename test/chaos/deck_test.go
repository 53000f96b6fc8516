package chaos

import (
	"math/rand/v2"
	"regexp"
	"slices"

	"github.com/psyncd/psyncd/internal/testkit/faultdisk"
)

// deck deals faults in a shuffled order, so that a short run has every kind too.
type deck struct{ all, left []fault }

func newDeck(table []fault, only *regexp.Regexp) (d deck) {
	for _, f := range table {
		if only.MatchString(f.kind) && (faultdisk.Supported || !f.needsDisk) {
			d.all = append(d.all, slices.Repeat([]fault{f}, f.weight)...)
		}
	}
	return d
}

func (d *deck) empty() bool { return len(d.all) == 0 }

func (d *deck) deal(rng *rand.Rand) fault {
	if len(d.left) == 0 {
		d.left = slices.Clone(d.all)
		rng.Shuffle(len(d.left), func(i, j int) { d.left[i], d.left[j] = d.left[j], d.left[i] })
	}
	f := d.left[0]
	d.left = d.left[1:]
	return f
}

// putBack has these dealt next.
func (d *deck) putBack(faults []fault) { d.left = slices.Concat(faults, d.left) }

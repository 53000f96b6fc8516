package files

import (
	"sync"
	"time"

	"github.com/psyncd/psyncd/internal/vfs"
)

const (
	// TrustFor is how long a write or a check vouches for bytes.
	TrustFor = 2 * time.Second
	// trustUnchangedFor is how long a check does while the file system shows no change to the file.
	trustUnchangedFor = 30 * time.Second
)

// trust remembers which ranges of a blob were written or verified a moment ago,
// so that many replicas cost one check. At most one lock of checking is held at a
// time, and it is taken before mu.
type trust struct {
	// Checking is picked by offset and held while bytes are verified, so Readers at
	// about one offset wait for the first one's check and do not repeat it.
	Checking [4]sync.Mutex

	mu     sync.Mutex
	recent vouched
	// unchanged holds the checks of the file in that version.
	unchanged vouched
	version   vfs.Version
}

type trusted struct {
	from, to Offset
	since    time.Time
}

// vouched is a bounded set of ranges. The oldest makes way.
type vouched []trusted

const maxVouched = 32

// add lets a range grow for an eighth of its life, since all of it ages with its first byte.
func (v *vouched) add(from, to Offset, now time.Time, life time.Duration) {
	if *v == nil {
		*v = make(vouched, 0, 10) // enough for the writer
	}
	oldest := 0
	for i, r := range *v {
		if r.to == from && now.Sub(r.since) < life/8 {
			(*v)[i].to = to
			return
		}
		if r.since.Before((*v)[oldest].since) {
			oldest = i
		}
	}
	if n := len(*v); n == 0 || (n < maxVouched && now.Sub((*v)[oldest].since) < life) {
		*v = append(*v, trusted{from, to, now})
	} else {
		(*v)[oldest] = trusted{from, to, now}
	}
}

func (v vouched) reach(from Offset, notBefore time.Time) Offset {
	to := from
	for _, r := range v {
		if r.from <= from && r.to > to && !r.since.Before(notBefore) {
			to = r.to
		}
	}
	return to
}

// Add vouches for a range of the file, which had that version before the check.
// The zero Version stands for one that is not known.
func (t *trust) Add(from, to Offset, now time.Time, version vfs.Version) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.recent.add(from, to, now, TrustFor); version == (vfs.Version{}) {
		return
	}
	if version != t.version {
		t.version, t.unchanged = version, t.unchanged[:0]
	}
	t.unchanged.add(from, to, now, trustUnchangedFor)
}

// Reach returns how far the bytes after from are vouched for, to a Reader that
// was opened then. What happened to the file before that must be found.
func (t *trust) Reach(from Offset, opened, now time.Time, version vfs.Version) Offset {
	notBefore := now.Add(-TrustFor)
	if notBefore.Before(opened) {
		notBefore = opened
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	to := t.recent.reach(from, notBefore)
	if version == t.version {
		to = max(to, t.unchanged.reach(from, now.Add(-trustUnchangedFor)))
	}
	return to
}

// Forget has every byte checked again.
func (t *trust) Forget() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.recent, t.unchanged = nil, nil
}

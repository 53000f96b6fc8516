package restore

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Bookmark is a place in a feed. A rewind or a full sync uses offsets a second
// time, and AsOf, by the store's clock, tells which use is meant. It may be zero.
type Bookmark struct {
	Offset Offset
	AsOf   time.Time
}

func (b Bookmark) String() string {
	if b.AsOf.IsZero() {
		return fmt.Sprint(int64(b.Offset))
	}
	return fmt.Sprintf("%d@%d", b.Offset, b.AsOf.UnixMilli())
}

// ParseBookmark reads what String wrote, or "end".
func ParseBookmark(text string) (b Bookmark, err error) {
	if text = strings.TrimSpace(text); strings.EqualFold(text, "end") {
		return Bookmark{Offset: End}, nil
	}
	offset, asOf, dated := strings.Cut(text, "@")
	n, err := strconv.ParseUint(offset, 10, 62)
	if b.Offset = Offset(n); dated && err == nil {
		n, err = strconv.ParseUint(asOf, 10, 48)
		b.AsOf = time.UnixMilli(int64(n))
	}
	if err != nil {
		return b, errors.New(`want an offset, the "resume" of a line that --follow --json printed, or end`)
	}
	return b, nil
}

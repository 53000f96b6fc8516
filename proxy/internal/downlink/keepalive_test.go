package downlink

import (
	"net"
	"testing"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wire"
)

func TestACrowdGetsFewerNewlinesOnlyWithinTheTimeout(t *testing.T) {
	for name, tc := range map[string]struct {
		crowd         int
		timeout, want time.Duration
	}{
		"a few":                   {400, time.Minute, newlineEvery},
		"a crowd":                 {2000, time.Minute, 3 * newlineEvery},
		"a far larger one":        {10_000, time.Minute, 3 * newlineEvery},
		"under a shorter timeout": {2000, 10 * time.Second, newlineEvery},
	} {
		d, now := New(Config{Timeout: tc.timeout}, Needs{}), time.Now()
		r := &replica{out: wire.NewSender(net.Conn(nil))}
		var last *waiter
		for range tc.crowd {
			last = &waiter{r: r, lastNewline: now}
			d.sleepers.join(last)
		}
		began := now
		for last.lastNewline.Equal(began) {
			now = now.Add(d.keepAliveEvery())
			d.sendNewlines(now)
		}
		if got := now.Sub(began); got != tc.want {
			t.Errorf("%s: a newline after %s, want %s", name, got, tc.want)
		}
	}
}

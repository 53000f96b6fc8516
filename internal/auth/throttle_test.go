package auth

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func from(ip string, port int) net.Addr { return &net.TCPAddr{IP: net.ParseIP(ip), Port: port} }

// waited returns how long a login was held, on synctest's clock.
func waited(t *testing.T, throttle *Throttle, remote net.Addr) time.Duration {
	t.Helper()
	start := time.Now()
	if err := throttle.Wait(t.Context(), remote); err != nil {
		t.Error(err)
	}
	return time.Since(start)
}

func fail(throttle *Throttle, remote net.Addr, times int) {
	for range times {
		throttle.Failed(remote)
	}
}

func TestRepeatedFailuresAreSlowedAndThenForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var throttle Throttle
		for try := range 20 {
			remote := from("127.0.0.1", 1000+try)
			delay := waited(t, &throttle, remote)
			if (try < 5 && delay > admitGap) || (try > 5 && delay != failureCost) {
				t.Errorf("try %d waited %s", try, delay)
			}
			throttle.Failed(remote)
		}
		time.Sleep(freeDebt + failureCost)
		if delay := waited(t, &throttle, from("127.0.0.1", 1)); delay != 0 || len(throttle.debtors) != 0 {
			t.Errorf("after a pause: waited %s, with %d addresses remembered", delay, len(throttle.debtors))
		}
	})
}

func TestParallelFailuresGainNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var throttle Throttle
		var admitted, refused atomic.Int64
		var group sync.WaitGroup
		fail(&throttle, from("127.0.0.1", 1), 1)
		start := time.Now()
		for port := range 500 {
			group.Go(func() {
				if err := throttle.Wait(t.Context(), from("127.0.0.1", port)); errors.Is(err, ErrThrottled) {
					refused.Add(1)
					return
				}
				admitted.Add(1)
				time.Sleep(admitGap / 2)
				throttle.Failed(from("127.0.0.1", port))
			})
		}
		group.Wait()
		if most := int64((maxWait + freeDebt) / failureCost); admitted.Load() > most || refused.Load() < 500-most {
			t.Errorf("%d admitted and %d refused; want at most %d admitted", admitted.Load(), refused.Load(), most)
		}
		if took := time.Since(start); took > maxWait+admitGap {
			t.Errorf("a login waited %s", took)
		}
	})
}

func TestGoodLoginsPassBesideAMisconfiguredPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var throttle Throttle
		var group sync.WaitGroup
		fail(&throttle, from("127.0.0.1", 1), 3)
		for port := range 200 {
			group.Go(func() {
				if delay := waited(t, &throttle, from("127.0.0.1", port)); delay > time.Second {
					t.Errorf("waited %s", delay)
				}
			})
		}
		group.Wait()
	})
}

func TestWhichAddressesShareADebt(t *testing.T) {
	for _, c := range []struct {
		failing, other string
		shared         bool
	}{
		{"127.0.0.1", "127.0.0.2", false},
		{"127.0.0.1", "::ffff:127.0.0.1", true},
		{"2001:db8::1", "2001:db8::2", true},
		{"2001:db8::1", "2001:db8:0:1::1", false},
	} {
		synctest.Test(t, func(t *testing.T) {
			var throttle Throttle
			fail(&throttle, from(c.failing, 1), 8)
			if delay := waited(t, &throttle, from(c.other, 2)); (delay > 0) != c.shared {
				t.Errorf("%s waited %s after failures from %s", c.other, delay, c.failing)
			}
		})
	}
}

func TestWaitEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var throttle Throttle
		fail(&throttle, nil, 8)
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if err := throttle.Wait(ctx, nil); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

func TestMemoryAndDebtAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var throttle Throttle
		worst := from("127.0.0.1", 1)
		fail(&throttle, worst, 10000)
		for i := range 3 * maxAddresses {
			throttle.Failed(&net.TCPAddr{IP: net.IPv4(127, 1, byte(i>>8), byte(i))})
		}
		if len(throttle.debtors) > maxAddresses {
			t.Errorf("%d addresses remembered", len(throttle.debtors))
		}
		if err := throttle.Wait(t.Context(), worst); !errors.Is(err, ErrThrottled) {
			t.Errorf("other addresses pushed out the largest debt: %v", err)
		}
		time.Sleep(maxDebt)
		if delay := waited(t, &throttle, worst); delay != 0 {
			t.Errorf("still waited %s", delay)
		}
	})
}

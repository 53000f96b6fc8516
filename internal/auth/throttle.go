package auth

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	// Each failure adds failureCost to its address's debt, which time pays off.
	// Logins wait while the debt is above freeDebt. Good logins cost nothing,
	// so replicas that share an address with a misconfigured one still get in.
	failureCost = 250 * time.Millisecond
	freeDebt    = 4 * failureCost
	maxDebt     = time.Minute
	// maxWait is under the 5 s for which a Redis replica awaits a handshake reply.
	maxWait = 3 * time.Second
	// admitGap spaces logins from an address in debt, so that each failure is
	// counted before the next of many parallel guesses is let through.
	admitGap = 2 * time.Millisecond

	maxAddresses   = 4096
	evictionSample = 16
)

// ErrThrottled means that a login would have had to wait too long.
var ErrThrottled = errors.New("too many failed logins from this address, try again later")

// Throttle slows password guessing to four tries a second per remote address,
// over any number of connections. The zero Throttle is ready to use.
type Throttle struct {
	mu      sync.Mutex
	debtors map[netip.Addr]debtor
}

type debtor struct {
	paid  time.Time // when the debt reaches zero
	admit time.Time // the earliest next login
}

// Wait blocks until remote may try a password. After an error, which is
// ErrThrottled or ctx's, the password must not be checked.
func (t *Throttle) Wait(ctx context.Context, remote net.Addr) error {
	key, deadline := addressKey(remote), time.Now().Add(maxWait)
	for {
		retry, admitted := t.admit(key)
		if admitted {
			return nil
		}
		if retry.After(deadline) {
			return ErrThrottled
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Until(retry)):
		}
	}
}

func (t *Throttle) admit(key netip.Addr) (retry time.Time, admitted bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	d := t.debtors[key]
	if !d.paid.After(now) {
		delete(t.debtors, key)
		return now, true
	}
	if retry = later(d.paid.Add(-freeDebt), d.admit); retry.After(now) {
		return retry, false
	}
	d.admit = now.Add(admitGap)
	t.debtors[key] = d
	return now, true
}

// Failed records a wrong password from remote.
func (t *Throttle) Failed(remote net.Addr) {
	key := addressKey(remote)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.debtors == nil {
		t.debtors = make(map[netip.Addr]debtor)
	}
	d, known := t.debtors[key]
	if !known && len(t.debtors) >= maxAddresses {
		t.evict()
	}
	now := time.Now()
	d.paid = now.Add(min(later(d.paid, now).Sub(now)+failureCost, maxDebt))
	t.debtors[key] = d
}

// evict forgets the smallest debt in a sample; map order is random.
func (t *Throttle) evict() {
	var least netip.Addr
	seen := 0
	for key, d := range t.debtors {
		if seen == 0 || d.paid.Before(t.debtors[least].paid) {
			least = key
		}
		if seen++; seen == evictionSample {
			break
		}
	}
	delete(t.debtors, least)
}

// addressKey is the IPv4 address or the IPv6 /64, all of which one host may use.
// Peers without an IP address share the zero key.
func addressKey(remote net.Addr) netip.Addr {
	tcp, ok := remote.(*net.TCPAddr)
	if !ok {
		return netip.Addr{}
	}
	ip := tcp.AddrPort().Addr().Unmap()
	if ip.Is6() {
		return netip.PrefixFrom(ip, 64).Masked().Addr()
	}
	return ip
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

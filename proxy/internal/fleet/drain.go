package fleet

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/status"
)

const (
	drainNote  = "drained"
	mostDrains = 4096
)

func (f *Fleet) recallDrains() { f.drained = strings.Fields(f.Store.Note(drainNote)) }

// resolve turns what an admin typed into the address of a replica that is known or drained.
func (f *Fleet) resolve(ctx context.Context, typed string) (string, error) {
	addr, err := cleanAddr(typed)
	if err != nil {
		return "", err
	}
	spellings := []string{addr}
	host, port, _ := net.SplitHostPort(addr)
	if _, err := netip.ParseAddr(host); err != nil {
		ctx, cancel := context.WithTimeout(ctx, askPatience)
		defer cancel()
		ips, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host) // an unknown name matches no replica
		for _, ip := range ips {
			spellings = append(spellings, net.JoinHostPort(ip.Unmap().String(), port))
		}
	}
	f.judge()
	reads := f.View().reads
	for _, addr := range spellings {
		if slices.ContainsFunc(reads.Replicas, func(o status.Offer) bool { return o.Addr == addr }) ||
			slices.ContainsFunc(reads.Left, func(d status.Departure) bool { return d.Addr == addr }) {
			return addr, nil
		}
	}
	// Saying OK to a slip of the finger would have the admin stop a replica that is in use.
	return "", fmt.Errorf("no replica is known at %s; psyncd status lists the addresses", addr)
}

// Drain stops offering a replica until Undrain, also over a restart of either.
func (f *Fleet) Drain(ctx context.Context, typed string) error {
	addr, err := f.resolve(ctx, typed)
	if err != nil {
		return err
	}
	f.drainMu.Lock()
	defer f.drainMu.Unlock()
	f.mu.Lock()
	full := len(f.drained) >= mostDrains
	if !full && !slices.Contains(f.drained, addr) {
		f.drained = append(f.drained, addr)
	}
	f.mu.Unlock()
	if full {
		return fmt.Errorf("%d replicas are drained already; undrain those that are gone", mostDrains)
	}
	f.Log.Info().Str("replica", addr).Msg("replica drained")
	return f.saveDrains()
}

// Undrain undoes Drain, and forgets a drain that came from a psyncd which no longer answers.
func (f *Fleet) Undrain(ctx context.Context, typed string) error {
	addr, err := f.resolve(ctx, typed)
	if err != nil {
		return err
	}
	f.drainMu.Lock()
	defer f.drainMu.Unlock()
	elsewhere := f.forgetDrain(addr)
	if err := f.saveDrains(); err != nil {
		return err
	}
	if elsewhere != "" {
		return fmt.Errorf("%s was drained through the psyncd at %s; undrain it there", addr, elsewhere)
	}
	f.Log.Info().Str("replica", addr).Msg("replica no longer drained")
	return nil
}

// forgetDrain returns a psyncd that still has addr drained, if there is one.
func (f *Fleet) forgetDrain(addr string) (elsewhere string) {
	without := func(list []string) []string {
		return slices.DeleteFunc(slices.Clone(list), func(other string) bool { return other == addr })
	}
	forget := func(h *heard, drained []string) *heard {
		if time.Since(h.at) <= silentAfter && slices.Contains(drained, addr) {
			elsewhere = h.from
			return h
		}
		next := *h
		next.Drained, next.AllDrained = without(h.Drained), without(h.AllDrained)
		return &next
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	ours := slices.Contains(f.drained, addr)
	f.drained = without(f.drained)
	for _, others := range []map[string]*heard{f.children, f.peers} {
		for key, h := range others {
			others[key] = forget(h, h.Drained)
		}
	}
	// The parent's list echoes our own.
	if f.parent != nil && ours {
		f.parent = forget(f.parent, nil)
	} else if f.parent != nil {
		f.parent = forget(f.parent, f.parent.AllDrained)
	}
	return elsewhere
}

// saveDrains needs drainMu. It puts them in force first, since the disk may be slow.
func (f *Fleet) saveDrains() error {
	f.judge()
	f.mu.Lock()
	note := strings.Join(f.drained, " ")
	f.mu.Unlock()
	if err := f.Store.SetNote(drainNote, note); err != nil {
		return fmt.Errorf("done, but that may not survive a restart: %w", err)
	}
	return nil
}

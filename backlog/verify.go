package backlog

import (
	"context"
	"errors"
	"slices"

	"github.com/psyncd/psyncd/backlog/internal/files"
)

// Report is the outcome of Verify.
type Report struct {
	// Damage names each damaged file once.
	Damage []*Damage
	// Snapshots and Segments count those that are good; Bytes, what was found good.
	Snapshots, Segments int
	Bytes               int64
	// Deleted counts those that a running psyncd deleted before their turn.
	Deleted int
}

// Verify holds every byte of every history against its checksum. It goes on
// after damage: an error says that the check itself could not be finished.
func (a *Archive) Verify(ctx context.Context, progress func(done, total int64)) (Report, error) {
	type part struct {
		blob *files.Blob
		from Offset
	}
	var parts []part
	var done, total int64
	for _, h := range a.Histories {
		for _, b := range h.history.Blobs() {
			from := b.From
			if b.Snapshot == nil {
				from = max(from, h.Start) // damage before it has been dealt with
			}
			parts, total = append(parts, part{b, from}), total+int64(b.To-from)
		}
	}

	r := Report{Damage: slices.Clone(a.Damage)}
	if a.Torn != nil {
		r.add(a.Torn)
	}
	for _, p := range parts {
		at := p.from
		err := a.inspect(ctx, p.blob, func(v files.View) (err error) {
			for at < v.To && err == nil {
				if err = context.Cause(ctx); err == nil {
					at, err = v.Verify(at, min(v.To, at+checkAhead), nil)
					at = min(at, v.To)
					progress(done+int64(at-p.from), total)
				}
			}
			return err
		})
		done, r.Bytes = done+int64(p.blob.To-p.from), r.Bytes+int64(at-p.from)
		var damage *Damage
		var unreadable *files.ReadError
		switch {
		case errors.Is(err, ErrChanged):
			r.Deleted++
		case errors.As(err, &damage):
			r.add(damage)
		case errors.As(err, &unreadable) && unreadable.BlamesFile():
			r.add(unreadable.Damage())
		case err != nil:
			return r, err
		case p.blob.Snapshot != nil:
			r.Snapshots++
		default:
			r.Segments++
		}
	}
	progress(total, total)
	return r, nil
}

func (r *Report) add(damage *Damage) {
	if !slices.ContainsFunc(r.Damage, func(d *Damage) bool { return d.File == damage.File }) {
		r.Damage = append(r.Damage, damage)
	}
}

// DamageIn returns every Damage that err wraps.
func DamageIn(err error) (found []*Damage) {
	switch e := err.(type) { //nolint:errorlint // errors.As would stop at the first
	case *Damage:
		return []*Damage{e}
	case interface{ Unwrap() error }:
		return DamageIn(e.Unwrap())
	case interface{ Unwrap() []error }:
		for _, inner := range e.Unwrap() {
			found = append(found, DamageIn(inner)...)
		}
	}
	return found
}

package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/psyncd/psyncd/backlog"
)

// LogOptions pick the commands to list. All conditions must hold.
type LogOptions struct {
	History int
	// Since and Until bound the arrival time, and From and To the Offset, inclusively.
	Since, Until time.Time
	From, To     *Offset
	DB           *int
	// Commands lists names, in any case.
	Commands []string
	// Keys lists patterns, one of which a key must match. Flushes match any,
	// and a command that deletes slots matches those that may lie in them.
	Keys []*Glob
	// All includes PING, SELECT and REPLCONF without their being named.
	All bool
	// MaxBytes is how much is kept of an argument, and MaxArgs how many are.
	MaxBytes, MaxArgs int
}

// Command is one command of the stream, cut to size.
type Command struct {
	// Offset is the last byte before it, so an export to there stops just short
	// of it. End is its own last byte.
	Offset, End Offset
	Arrived     time.Time
	// DB is backlog.UnknownDB where psyncd had joined the stream and not yet learned it.
	DB   int
	Name string
	// Args are the first of ArgCount arguments after the name.
	Args     []Arg
	ArgCount int64
}

// Arg is the start of an argument of Size bytes.
type Arg struct {
	Head []byte
	Size int64
}

// Log calls emit for each command that the options pick. The Command is valid
// during the call. If damage hides a part of the stream, Log ends with an error.
func (s Store) Log(ctx context.Context, opts LogOptions, emit func(*Command) error) error {
	var failure error
	err := s.read(ctx, func(a *backlog.Archive) error {
		l := &lister{LogOptions: opts, emit: emit}
		err := l.run(ctx, s, a)
		if l.emitted {
			failure, err = err, nil // too late to start again
		} else if older := len(a.Histories) - 1 - l.History; err == nil && older > 0 {
			s.Warn(fmt.Errorf("nothing matched in history %d; try --history %d", l.History, l.History+1))
		} else if err == nil {
			s.Warn(errors.New("nothing matched"))
		}
		return err
	})
	return errors.Join(err, failure)
}

type lister struct {
	LogOptions
	emit    func(*Command) error
	emitted bool

	// A command is in range if it starts in [firstStart, lastStart] and ends in (afterEnd, lastEnd].
	firstStart, lastStart, afterEnd, lastEnd Offset

	snapshots []backlog.Snapshot

	command Command
	heads   []byte // holds the Args
	word    []byte // the start of the current argument
}

func (l *lister) run(ctx context.Context, s Store, a *backlog.Archive) error {
	h, err := pick(a, l.History)
	if err != nil {
		return err
	}
	if err := l.bound(ctx, h); err != nil {
		return err
	}
	start, db, err := h.Boundary(ctx, max(l.firstStart, l.afterEnd))
	if err != nil {
		return err
	}
	if err := l.warnOfRange(ctx, s, h); err != nil {
		return err
	}
	l.warnOfLosses(s, h)
	cursor, err := h.OpenStream(ctx, start, max(start, l.lastEnd))
	if err != nil {
		return err
	}
	defer cursor.Close()
	commands := &stream{ctx: ctx, src: cursor, offset: start}
	if err := atEnd(l.list(commands, db)); errors.As(err, new(*backlog.Damage)) {
		return fmt.Errorf("the list ends at offset %d; --from or --since can start further on: %w", commands.offset, err)
	} else if err != nil {
		return err
	}
	return l.hidden(a, h, start, commands.offset)
}

func (l *lister) bound(ctx context.Context, h *backlog.Archived) (err error) {
	l.snapshots = h.Snapshots
	l.firstStart, l.lastStart, l.afterEnd, l.lastEnd = h.Start, h.End, h.Start, h.End
	if l.From != nil {
		l.firstStart = *l.From
	}
	if l.To != nil {
		l.lastStart = *l.To
	}
	if !l.Since.IsZero() {
		if l.afterEnd, err = h.OffsetAt(ctx, l.Since.Add(-time.Nanosecond)); err != nil {
			return err
		}
	}
	if !l.Until.IsZero() {
		l.lastEnd, err = h.OffsetAt(ctx, l.Until)
	}
	return err
}

// warnOfRange keeps an empty list from being taken for proof that nothing happened.
func (l *lister) warnOfRange(ctx context.Context, s Store, h *backlog.Archived) error {
	early := l.firstStart < h.Start || l.lastStart < h.Start ||
		(!l.Since.IsZero() && l.afterEnd == h.Start) || (!l.Until.IsZero() && l.lastEnd == h.Start)
	if !early && l.firstStart <= h.End {
		return nil
	}
	held := fmt.Sprintf("history %d holds only the commands from offset %d to %d", l.History, h.Start, h.End)
	if h.Start < h.End {
		first, err := h.Arrival(ctx, h.Start+1)
		if err != nil {
			return err
		}
		held += ", since " + FormatTime(first)
	}
	s.Warn(errors.New(held))
	return nil
}

// hidden returns the damage that may have cut short a listing of (from, to].
func (l *lister) hidden(a *backlog.Archive, h *backlog.Archived, from, to Offset) error {
	toTheEnd := to == h.End && l.lastStart >= h.End
	if l.History == 0 && a.Torn != nil && toTheEnd {
		return fmt.Errorf("the list ends early: %w", a.Torn)
	}
	if h.Gap != nil && (toTheEnd || max(l.firstStart, l.afterEnd) <= h.Start || from == h.End) {
		return fmt.Errorf("the list is not complete; psyncd export --list shows the other parts: %w", h.Gap)
	}
	return nil
}

func (l *lister) list(s *stream, db int) error {
	for s.offset <= l.lastStart {
		c := &l.command
		c.Offset = s.offset
		if err := s.next(); err != nil {
			return err
		}
		wanted := c.Offset >= l.firstStart && l.wantsName(s)
		if !wanted && !s.is("SELECT") {
			if err := s.skipArgs(); err != nil {
				return err
			}
			continue
		}
		keyMatched, err := l.readArgs(s)
		if err != nil {
			return err
		}
		if n, ok := parseLength(l.word); ok && s.is("SELECT") {
			db = int(n)
		}
		// Until a SELECT has come, a snapshot from before tells the database.
		if db == backlog.UnknownDB && len(l.snapshots) > 0 && l.snapshots[0].Offset <= c.Offset {
			db = l.snapshots[0].DB
		}
		inDB := l.DB == nil || *l.DB == db || db == backlog.UnknownDB || s.is("FLUSHALL") || s.is("SWAPDB") || s.forCluster()
		if !wanted || !keyMatched || !inDB || s.offset <= l.afterEnd {
			continue
		}
		c.End, c.Arrived, c.DB, c.Name, c.ArgCount = s.offset, s.arrived, db, string(s.upper), s.args
		l.emitted = true
		if err := l.emit(c); err != nil {
			return err
		}
	}
	return nil
}

func (l *lister) wantsName(s *stream) bool {
	if len(l.Commands) > 0 {
		return slices.ContainsFunc(l.Commands, func(name string) bool { return strings.EqualFold(name, string(s.upper)) })
	}
	return l.All || (!s.is("PING") && !s.is("SELECT") && !s.is("REPLCONF"))
}

// readArgs keeps what is to be shown, and holds every key against the patterns.
func (l *lister) readArgs(s *stream) (keyMatched bool, err error) {
	keys := newKeyFinder(s.upper)
	keyMatched = len(l.Keys) == 0 || keys.everyKey
	var cluster *clusterCommand
	if !keyMatched && s.forCluster() {
		cluster, keys.keySpec = &clusterCommand{name: string(s.upper)}, keySpec{step: 1}
	}
	l.command.Args, l.heads, l.word = l.command.Args[:0], l.heads[:0], l.word[:0]
	for n := int64(1); n <= s.args; n++ {
		size, err := s.nextArg()
		if err != nil {
			return false, err
		}
		var globs []*Glob
		if !keyMatched && keys.isKey(n) {
			globs = l.Keys
		}
		for _, g := range globs {
			g.reset()
		}
		start, shown := len(l.heads), n <= int64(l.MaxArgs)
		l.word = l.word[:0]
		err = s.takeArg(func(p []byte) {
			l.word = append(l.word, p[:min(len(p), maxLine-len(l.word))]...)
			if shown {
				l.heads = append(l.heads, p[:min(len(p), l.MaxBytes-(len(l.heads)-start))]...)
			}
			for _, g := range globs {
				g.feed(p)
			}
		})
		if err != nil {
			return false, err
		}
		if shown {
			l.command.Args = append(l.command.Args, Arg{l.heads[start:], size})
		}
		if keys.saw(n, l.word); cluster != nil {
			cluster.add(l.word)
		}
		keyMatched = keyMatched || slices.ContainsFunc(globs, (*Glob).matched)
	}
	return keyMatched || cluster != nil && slices.ContainsFunc(l.Keys, cluster.mayDelete), nil
}

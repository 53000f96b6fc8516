package session

import (
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/redcon"

	"github.com/psyncd/psyncd/internal/auth"
	"github.com/psyncd/psyncd/replstream"
)

// subcommand describes one of PSYNCD's.
type subcommand struct {
	name, usage string
	// counts lists the numbers of arguments that it takes.
	counts []int
	// anyOf are the rights of which the user must hold one.
	anyOf auth.Rights
	run   func(*Session, []string)
}

var subcommands = []subcommand{
	{"accept", "ACCEPT: follow the history that --on-empty-origin hold is keeping out.", []int{0}, auth.Admin,
		func(c *Session, _ []string) { c.okOr("", c.s.Link.Accept()) }},
	{"refresh", "REFRESH: start taking a new snapshot from the sources of --snapshot-from.", []int{0}, auth.Admin,
		func(c *Session, _ []string) { c.okOr("cannot refresh: ", c.s.Snapshots.Request()) }},
	{"pause", "PAUSE: leave the upstream until RESUME, also over a restart. Replicas are still served.", []int{0}, auth.Admin,
		func(c *Session, _ []string) { c.okOr("the pause is in force, but: ", c.s.Link.Pause(c.ctx)) }},
	{"resume", "RESUME: rejoin the upstream.", []int{0}, auth.Admin,
		func(c *Session, _ []string) {
			c.okOr("resumed, but that may not survive a restart: ", c.s.Link.Resume())
		}},
	{"check", "CHECK HOST PORT: try that server with the upstream's credentials, without a sync.", []int{2}, auth.Admin, (*Session).check},
	{"drain", "DRAIN HOST:PORT: stop offering that replica to applications until UNDRAIN, also over a restart.", []int{1}, auth.Admin,
		func(c *Session, args []string) { c.okOr("", c.s.Fleet.Drain(c.ctx, args[0])) }},
	{"undrain", "UNDRAIN HOST:PORT: offer it again.", []int{1}, auth.Admin,
		func(c *Session, args []string) { c.okOr("", c.s.Fleet.Undrain(c.ctx, args[0])) }},
	{"staleness", "STALENESS [REPLID OFFSET]: how many milliseconds psyncd, or that position, may be behind the origin.", []int{0, 2}, auth.Sync | auth.Monitor,
		(*Session).staleness},
}

func (c *Session) psyncd(args []string) {
	name, args := strings.ToLower(args[0]), args[1:]
	i := slices.IndexFunc(subcommands, func(sub subcommand) bool { return sub.name == name })
	switch {
	case (i < 0 && c.may()&auth.Admin == 0) || (i >= 0 && c.may()&subcommands[i].anyOf == 0):
		c.Fail("NOPERM User %s has no permissions to run the 'psyncd|%.40s' command", c.user, name)
	case name == "help":
		var lines []string
		for _, sub := range subcommands {
			lines = append(lines, "PSYNCD "+sub.usage)
		}
		c.out = replstream.AppendRequest(c.out, lines...)
	case i < 0:
		c.Fail("ERR unknown subcommand '%.40s'. Try PSYNCD HELP.", name)
	case !slices.Contains(subcommands[i].counts, len(args)):
		c.Fail("ERR wrong number of arguments for 'psyncd|%s' command", name)
	default:
		subcommands[i].run(c, args)
	}
}

func (c *Session) okOr(preface string, err error) {
	if err != nil {
		c.Fail("ERR %s%v", preface, err)
		return
	}
	c.OK()
}

func (c *Session) staleness(args []string) {
	if len(args) == 0 {
		c.out = redcon.AppendInt(c.out, c.s.Reporter.Position().Stale().Milliseconds())
		return
	}
	id, err := replstream.ParseID(args[0])
	if err != nil {
		c.Fail("ERR %v", err)
		return
	}
	offset, err := strconv.ParseUint(args[1], 10, 62)
	if err != nil {
		c.Fail("ERR the offset is not a whole number of 0 or more")
		return
	}
	stale, err := c.s.Link.StalenessAt(c.ctx, replstream.Position{ID: id, Offset: replstream.Offset(offset)})
	if err != nil {
		c.Fail("ERR %v", err)
		return
	}
	c.out = redcon.AppendInt(c.out, stale.Milliseconds())
}

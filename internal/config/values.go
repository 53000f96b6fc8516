package config

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/units"
)

// parser converts settings and collects their faults, to report all at once.
type parser struct {
	errs     []error
	warnings []string
}

func (p *parser) failf(s Text, format string, args ...any) {
	p.errs = append(p.errs, fmt.Errorf("%s: %w", s.where, fmt.Errorf(format, args...)))
}

// ok records err, if there is one.
func (p *parser) ok(s Text, err error) bool {
	if err != nil {
		p.failf(s, "%w", err)
	}
	return err == nil
}

func (p *parser) warnf(s Text, format string, args ...any) {
	p.warnings = append(p.warnings, s.where+": "+fmt.Sprintf(format, args...))
}

func (s *setting) trimmed() string { return strings.TrimSpace(s.text()) }
func (s *setting) word() string    { return strings.ToLower(s.trimmed()) }
func (s *setting) path() string    { return expandHome(s.trimmed()) }

// off includes "false", which YAML tools write for an unquoted off or no.
func (s *setting) off() bool {
	return slices.Contains([]string{"", "off", "no", "false", "none"}, s.word())
}

func (p *parser) boolean(s Switch) bool {
	if slices.Contains([]string{"true", "yes", "on", "1"}, s.word()) {
		return true
	}
	if !s.off() && s.word() != "0" {
		p.failf(Text(s), "want true or false")
	}
	return false
}

func (p *parser) oneOf(s Text, choices ...string) string {
	for _, choice := range choices {
		if s.word() == choice || (s.off() && (choice == "no" || choice == "none")) {
			return choice
		}
	}
	p.failf(s, "want one of %s", strings.Join(choices, ", "))
	return ""
}

func (p *parser) integer(s Text, least, most int) int {
	n, err := strconv.Atoi(s.word())
	if err != nil || n < least || n > most {
		p.failf(s, "want a whole number from %d to %d", least, most)
	}
	return n
}

// integerOrOff returns 0 for off.
func (p *parser) integerOrOff(s Text, most int) int {
	if s.off() {
		return 0
	}
	return p.integer(s, 0, most)
}

// sizeOrAuto returns 0 for auto. A written 0 could mean "none" or "unlimited".
func (p *parser) sizeOrAuto(s Text) int64 {
	if s.word() == "auto" {
		return 0
	}
	n, err := units.ParseSize(s.word())
	if p.ok(s, err) && n == 0 {
		p.failf(s, "want a size above 0, or auto")
	}
	return n
}

func (p *parser) rateOrOff(s Text) int64 {
	if s.off() {
		return 0
	}
	n, err := units.ParseSize(strings.TrimSuffix(s.word(), "/s"))
	p.ok(s, err)
	return n
}

func (p *parser) duration(s Text, least time.Duration) time.Duration {
	d, err := units.ParseDuration(s.word())
	if p.ok(s, err) && d < least {
		p.failf(s, "must be at least %s", least)
	}
	return d
}

func (p *parser) durationOrOff(s Text) time.Duration {
	if s.off() {
		return 0
	}
	return p.duration(s, 0)
}

func (p *parser) listener(s Text) *net.TCPAddr {
	addr, err := listenAddress(s.trimmed())
	p.ok(s, err)
	return addr
}

func (p *parser) listenerOrOff(s Text) *net.TCPAddr {
	if s.off() {
		return nil
	}
	return p.listener(s)
}

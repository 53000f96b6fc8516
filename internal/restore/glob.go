package restore

import (
	"errors"
	"slices"
)

// Glob matches keys as KEYS does, with *, ?, [a-z], [^a] and \ . It takes a key
// in pieces and never backtracks, so a key may have any size.
type Glob struct {
	tokens []globToken
	// live[i] says that tokens[:i] match the bytes so far.
	live, next []bool
	// slot is that of every key that matches, or anySlot.
	slot int64
}

type globToken struct {
	star    bool
	accepts [256]bool
}

// ParseGlob compiles a pattern.
func ParseGlob(pattern string) (*Glob, error) {
	g := &Glob{}
	var literal []byte // the tokens before the first wildcard
	for p := pattern; p != ""; {
		var t globToken
		c := p[0]
		switch p = p[1:]; {
		case c == '*' || c == '?':
			t.star = c == '*'
			t.add(0, 255)
		case c == '[':
			var err error
			if p, err = t.parseClass(p); err != nil {
				return nil, err
			}
		case c == '\\' && p != "":
			c, p = p[0], p[1:]
			fallthrough
		default:
			if t.accepts[c] = true; len(literal) == len(g.tokens) {
				literal = append(literal, c)
			}
		}
		g.tokens = append(g.tokens, t)
	}
	g.slot = slotOf(string(literal), len(literal) == len(g.tokens))
	g.live, g.next = make([]bool, len(g.tokens)+1), make([]bool, len(g.tokens)+1)
	return g, nil
}

func (t *globToken) add(low, high byte) {
	for c := int(min(low, high)); c <= int(max(low, high)); c++ {
		t.accepts[c] = true
	}
}

func (t *globToken) parseClass(p string) (rest string, err error) {
	negated := p != "" && p[0] == '^'
	if negated {
		p = p[1:]
	}
	for p != "" && p[0] != ']' {
		switch {
		case p[0] == '\\' && len(p) > 1:
			t.accepts[p[1]], p = true, p[2:]
		case len(p) > 2 && p[1] == '-' && p[2] != ']':
			t.add(p[0], p[2])
			p = p[3:]
		default:
			t.accepts[p[0]], p = true, p[1:]
		}
	}
	if p == "" {
		return "", errors.New(`a [ is not closed; write \[ for the character`)
	}
	for c := range t.accepts {
		t.accepts[c] = t.accepts[c] != negated
	}
	return p[1:], nil
}

func (g *Glob) reset() {
	clear(g.live)
	g.live[0] = true
	g.passStars()
}

func (g *Glob) passStars() {
	for i := range g.tokens {
		g.live[i+1] = g.live[i+1] || (g.live[i] && g.tokens[i].star)
	}
}

func (g *Glob) feed(p []byte) {
	for _, c := range p {
		if !slices.Contains(g.live, true) {
			return
		}
		clear(g.next)
		for i := range g.tokens {
			switch t := &g.tokens[i]; {
			case !g.live[i]:
			case t.star:
				g.next[i] = true
			case t.accepts[c]:
				g.next[i+1] = true
			}
		}
		g.live, g.next = g.next, g.live
		g.passStars()
	}
}

func (g *Glob) matched() bool { return g.live[len(g.tokens)] }

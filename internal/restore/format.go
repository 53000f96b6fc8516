package restore

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"unicode"
	"unicode/utf8"

	"github.com/psyncd/psyncd/backlog"
)

// AppendText appends the command as one line for a terminal.
func (c *Command) AppendText(line []byte) []byte {
	line = strconv.AppendInt(line, int64(c.Offset), 10)
	line = c.Arrived.AppendFormat(append(line, ' '), timeLayout)
	if c.DB == backlog.UnknownDB {
		line = append(line, " db?"...)
	} else {
		line = strconv.AppendInt(append(line, " db"...), int64(c.DB), 10)
	}
	line = appendWord(append(line, ' '), []byte(c.Name), false)
	for _, arg := range c.Args {
		if line = appendWord(append(line, ' '), arg.Head, arg.cut()); arg.cut() {
			line = fmt.Appendf(line, "...(%d bytes)", arg.Size)
		}
	}
	if c.ArgCount > int64(len(c.Args)) {
		line = fmt.Appendf(line, " ...(%d arguments)", c.ArgCount)
	}
	return append(line, '\n')
}

func (a Arg) cut() bool { return int64(len(a.Head)) < a.Size }

// WriteJSON writes the command as one line of JSON. Arguments are escaped as in
// the text, since a JSON string cannot hold every byte.
func (c *Command) WriteJSON(out io.Writer) error {
	args, sizes, cut := make([]string, len(c.Args)), make([]int64, len(c.Args)), c.ArgCount > int64(len(c.Args))
	for i, arg := range c.Args {
		args[i], sizes[i], cut = string(appendEscaped(nil, arg.Head, false)), arg.Size, cut || arg.cut()
	}
	db := &c.DB
	if c.DB == backlog.UnknownDB {
		db = nil
	}
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(struct {
		Offset   Offset   `json:"offset"`
		End      Offset   `json:"end_offset"`
		Time     string   `json:"time"`
		DB       *int     `json:"db"`
		Command  string   `json:"command"`
		Args     []string `json:"args"`
		ArgSizes []int64  `json:"arg_sizes"`
		ArgCount int64    `json:"arg_count"`
		Cut      bool     `json:"cut"`
	}{c.Offset, c.End, FormatTime(c.Arrived), db, string(appendEscaped(nil, []byte(c.Name), false)), args, sizes, c.ArgCount, cut})
}

// appendWord quotes p as redis-cli reads it, unless it is plain.
func appendWord(line, p []byte, quote bool) []byte {
	special := func(r rune) bool { return r == ' ' || r == '"' || r == '\'' || r == '\\' || !printable(r) }
	if !quote && len(p) > 0 && !bytes.ContainsFunc(p, special) {
		return append(line, p...)
	}
	return append(appendEscaped(append(line, '"'), p, true), '"')
}

func printable(r rune) bool { return r != utf8.RuneError && unicode.IsPrint(r) }

// appendEscaped leaves nothing that a terminal would act on.
func appendEscaped(line, p []byte, quoted bool) []byte {
	const hex = "0123456789abcdef"
	for len(p) > 0 {
		r, size := utf8.DecodeRune(p)
		switch {
		case r == '\\' || (r == '"' && quoted):
			line = append(line, '\\', p[0])
		case r == '\n':
			line = append(line, `\n`...)
		case r == '\r':
			line = append(line, `\r`...)
		case r == '\t':
			line = append(line, `\t`...)
		case printable(r):
			line = append(line, p[:size]...)
		default:
			line, size = append(line, '\\', 'x', hex[p[0]>>4], hex[p[0]&15]), 1
		}
		p = p[size:]
	}
	return line
}

package config

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// savedAs returns text as various editors and shells write it.
func savedAs(t *testing.T, text string) map[string]string {
	t.Helper()
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	forms := map[string]string{
		"BOM":              byteOrderMark + text,
		"CRLF":             crlf,
		"CR":               strings.ReplaceAll(text, "\n", "\r"),
		"no final newline": strings.TrimSuffix(text, "\n"),
		"blank lines":      "\n" + text + "\n\n",
	}
	for name, e := range map[string]encoding.Encoding{
		"UTF-16LE":             unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":             unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE without BOM": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE without BOM": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE":             utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
	} {
		encoded, err := e.NewEncoder().String(crlf)
		if err != nil {
			t.Fatal(err)
		}
		forms[name] = encoded
	}
	return forms
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	const yaml = "upstream: db 7000 # origin\nupstream-password: pä@ss/%\nuser:\n  - edge:replica:x\n"
	for name, text := range savedAs(t, yaml) {
		equal(t, "YAML, "+name, outcome(input{yaml: text}.must(t)), outcome(input{yaml: yaml}.must(t)))
	}
	for name, text := range savedAs(t, "pä@ss /%#\n") {
		equal(t, "password, "+name, args("--upstream-password-file", writeFile(t, text)).must(t).Access.Password, "pä@ss /%#")
	}
	want := args("--user=edge:replica:pä:ss", "--user=eye:monitor:a,b").must(t).Access.Users
	for name, text := range savedAs(t, "edge:replica:pä:ss\n# comment\n  eye : Monitor : a,b \n") {
		equal(t, "users, "+name, args("--users-file", writeFile(t, text)).must(t).Access.Users, want)
	}
}

func TestAmbiguousPasswordFiles(t *testing.T) {
	for text, cause := range map[string]string{
		"\n":                        "is empty",
		secret + " \r\n":            "ends with a space",
		secret + "\nsecond\n":       "has 2 lines",
		secret + "\xe4\n":           "line 1 is not UTF-8",
		"\xff\xfea\x00\x00\xd8":     "damaged UTF-16",
		strings.Repeat("x", 9<<20):  "larger than",
		secret + "\x00\x01\x02\x03": "not UTF-8",
	} {
		args("--requirepass-file", writeFile(t, text)).refused(t, "--requirepass-file", cause)
	}
	args("--requirepass-file", t.TempDir()).refused(t, "is a directory")
	args("--config", t.TempDir()+"/missing").refused(t, "no such file")
}

func TestYAMLPasswordsStayAsWritten(t *testing.T) {
	for _, password := range []string{"007", "0x1F", "1e3", "1_000", "1.50", "no", "true", "2024-01-01", "a#b", "a:b", "123456789012345678901234567890"} {
		equal(t, "password", input{yaml: "upstream-password: " + password}.must(t).Access.Password, password)
	}
	for yaml, want := range map[string]string{
		"upstream-password: ' #@ '":                  " #@ ",
		"upstream-password: |\n  pw\n":               "pw",
		"upstream-password: !!str 1":                 "1",
		"requirepass: &p pw\nupstream-password: *p":  "pw",
		"---\nUPSTREAM_PASSWORD: pw\nmax-disk:\n---": "pw",
		"# only a comment":                           "",
		`{"upstream-password": "pw"}`:                "pw",
	} {
		equal(t, yaml, input{yaml: yaml}.must(t).Access.Password, want)
	}
}

func TestYAMLMistakes(t *testing.T) {
	for line, cause := range map[string]string{
		"max-dsik: 1gb":               `line 2: unknown key "max-dsik"; the nearest valid key is "max-disk"`,
		"masterauth: %s":              `line 2: unknown key "masterauth"; the nearest valid key is "upstream-password"`,
		"tls:\n  cert: a":             `line 2: unknown key "tls"; the nearest valid key is "tls-cert"`,
		"```":                         "line 2: remove the Markdown fence",
		"requirepass:\u00a0%s":        "line 2: a no-break space",
		"\u00a0\u00a0requirepass: %s": "line 2: a no-break space",
		"dir: b":                      "line 2: dir is already set on line 1",
		"config: other.yaml":          "line 2: one configuration file cannot name another",
		"requirepass %s":              `line 2: want "key: value"`,
		"requirepass=%s":              `line 2: want "key: value"`,
		"requirepass:%s":              `line 2: want "key: value"`,
		"requirepass %s: x":           `line 2: want "key: value"`,
		"requirepass: #%s":            "line 2: requirepass: no value",
		"requirepass: &%s":            "line 2: requirepass: no value",
		"requirepass: null":           "line 2: requirepass: no value",
		"requirepass: !%s":            "line 2: requirepass: YAML reads a leading !",
		"requirepass: *%s":            "line 2: YAML does not allow",
		"requirepass: @%s":            "line 2: YAML does not allow",
		"requirepass: %%%s":           "line 2: YAML does not allow",
		"user: [*%s]":                 "names no anchor",
		"requirepass: [%s]":           "line 2: requirepass: want text",
		"requirepass: {%s}":           "line 2: requirepass: want text",
		"requirepass: %s: x":          "single quotes",
		`requirepass: "%s`:            "single quotes",
		"requirepass: “%s”":           "line 2: requirepass: curly quotes",
		"user:\n  - name: %s":         "line 2: user: want text",
		"user:\n\t- a:admin:%s":       "line 3: YAML is indented with spaces",
		"listen: [::1]:6380":          "line 2: YAML reads an IPv6 address",
		"---\nrequirepass: %s":        "line 3: a second YAML document",
		"requirepass: %s\xe4":         "line 2 is not UTF-8",
	} {
		if strings.Contains(line, "%s") {
			line = fmt.Sprintf(line, secret)
		}
		input{yaml: "dir: a\n" + line + "\n"}.refused(t, cause)
	}
	input{yaml: secret}.refused(t, `line 1: want "key: value"`)
	input{yaml: "dri: a\nlisen: b\n"}.refused(t, `"dir"`, `"listen"`)
}

func FuzzParseYAML(f *testing.F) {
	for _, seed := range []string{"a: b", "---\n---", "a: &x [*x]", "? [a]\n: b", "\xff\xfea\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := decodeText(data)
		if err != nil {
			return
		}
		if root, err := parseYAML(text); err == nil && len(root.Content)%2 != 0 {
			t.Errorf("%q gave a key without a value", text)
		}
	})
}

package config

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

// applyFile offers each key of a YAML file to its setting. It takes scalars as
// they were written, so that a password such as 0123 or 1e3 stays what it is.
func applyFile(all []*setting, path string) error {
	text, err := readText(path)
	if err != nil {
		return err
	}
	root, err := parseYAML(text)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	var errs []error
	seen := make(map[*setting]int)
	for i := 0; i+1 < len(root.Content); i += 2 {
		key, value := root.Content[i], root.Content[i+1]
		at := fmt.Sprintf("%s: line %d", path, key.Line)
		s, distance := nearest(all, normalizeKey(key.Value))
		switch {
		case distance > 0:
			errs = append(errs, fmt.Errorf("%s: %w", at, unknownKey(all, key, value)))
		case s.name == "config":
			errs = append(errs, fmt.Errorf("%s: one configuration file cannot name another", at))
		case seen[s] > 0:
			errs = append(errs, fmt.Errorf("%s: %s is already set on line %d", at, s.name, seen[s]))
		default:
			seen[s] = key.Line
			values, err := nodeValues(s, value)
			if err != nil {
				errs = append(errs, fmt.Errorf("%s: %s: %w", at, s.name, err))
			} else if len(values) > 0 {
				s.offer(fromFile, at+": "+s.name, values)
			}
		}
	}
	return errors.Join(errs...)
}

// parseYAML returns the file's one mapping, which is empty for an empty file.
func parseYAML(text string) (*yaml.Node, error) {
	root := &yaml.Node{}
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return root, nil
		} else if err != nil {
			return nil, syntaxError(text, err)
		}
		switch node := document.Content[0]; {
		case node.ShortTag() == "!!null":
		case root.Kind != 0:
			return nil, fmt.Errorf("line %d: a second YAML document; keep all keys in one", node.Line)
		case node.Kind != yaml.MappingNode:
			return nil, fmt.Errorf("line %d: %s", node.Line, wantKeyValue)
		default:
			root = node
		}
	}
}

const (
	wantKeyValue = `want "key: value", with a colon and a space`
	noBreakSpace = "a no-break space, as copied from a web page; retype the spaces"
	wantQuotes   = "put the value in single quotes"
)

// slips are the usual causes of syntax errors, for which the parser gives an
// obscure message and often the wrong line.
var slips = []struct {
	line *regexp.Regexp
	cure string
}{
	{regexp.MustCompile("^```"), "remove the Markdown fence"},
	{regexp.MustCompile(`^\s*([\w-]+:|-)?\x{a0}`), noBreakSpace},
	{regexp.MustCompile(`^ *\t\s*[^\s#]`), "YAML is indented with spaces, not tabs"},
	{regexp.MustCompile(`^\s*([\w-]+:|-)\s+\[[^\]]*\]:`), "YAML reads an IPv6 address in brackets as a list; " + wantQuotes},
	{regexp.MustCompile("^\\s*([\\w-]+:|-)\\s+[@%`*,]"), "YAML does not allow a value to start with @ % ` * or a comma; " + wantQuotes},
	{regexp.MustCompile(`^\w[\w-]*(:\S|\s*=|\s+[^\s:]|$)`), wantKeyValue},
}

func syntaxError(text string, err error) error {
	for i, line := range strings.Split(text, "\n") {
		for _, slip := range slips {
			if slip.line.MatchString(line) {
				return fmt.Errorf("line %d: %s", i+1, slip.cure)
			}
		}
	}
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	if strings.Contains(message, "anchor") {
		// The one message in which the parser quotes the file.
		message = "a value starts with * but names no anchor"
	}
	return fmt.Errorf("%s; check the indentation, and put values with punctuation in single quotes", message)
}

// redisKeys maps the names of redis.conf to ours.
var redisKeys = map[string]string{
	"replicaof": "upstream", "slaveof": "upstream", "masterauth": "upstream-password", "masteruser": "upstream-user",
	"port": "listen", "bind": "listen", "aclfile": "users-file", "appendfsync": "fsync", "repl-backlog-size": "max-disk",
	"tls-ca-cert-file": "tls-client-ca", "tls-cert-file": "tls-cert", "tls-key-file": "tls-key",
}

var firstWord = regexp.MustCompile(`^[\pL\d_.-]{0,64}`)

func unknownKey(all []*setting, key, value *yaml.Node) error {
	// What follows the first word may be a password that lacks its colon.
	word := firstWord.FindString(key.Value)
	if strings.Contains(key.Value, "\u00a0") {
		return errors.New(noBreakSpace)
	}
	if word != key.Value {
		return errors.New(wantKeyValue)
	}
	name := normalizeKey(word)
	if value.Kind == yaml.MappingNode && len(value.Content) > 0 {
		name += "-" + normalizeKey(value.Content[0].Value)
	}
	suggestion, fromRedis := redisKeys[name]
	if !fromRedis {
		s, _ := nearest(all, name)
		suggestion = s.name
	}
	return fmt.Errorf("unknown key %q; the nearest valid key is %q", word, suggestion)
}

func nodeValues(s *setting, node *yaml.Node) ([]string, error) {
	items := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode && s.list {
		items = node.Content
	}
	var values []string
	for _, item := range items {
		value, err := scalar(s, item)
		if err != nil {
			return nil, err
		}
		if value != "" || item != node {
			values = append(values, value)
		}
	}
	return values, nil
}

func scalar(s *setting, node *yaml.Node) (string, error) {
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	switch {
	case node.Kind != yaml.ScalarNode:
		return "", errors.New("want text, not a list or nested keys; if it has brackets, braces or ': ', " + wantQuotes)
	case node.Style&yaml.TaggedStyle != 0 && node.Tag != "!!str":
		return "", errors.New("YAML reads a leading ! as a tag; " + wantQuotes)
	case node.ShortTag() == "!!null" && s.secret:
		return "", errors.New("no value; if it starts with # or &, or is null or ~, " + wantQuotes)
	case node.ShortTag() == "!!null":
		return "", nil
	case node.Style == 0 && strings.IndexAny(node.Value, "“”„‘’") == 0:
		return "", errors.New("curly quotes would be part of the value; use straight ones")
	}
	// Block scalars end in a line break.
	return strings.TrimRight(node.Value, "\n"), nil
}

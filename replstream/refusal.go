package replstream

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

func hasPrefix(s string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(s, p) })
}

func unknownCommand(reply string) bool {
	return hasPrefix(strings.ToLower(reply), "-err unknown command")
}

func missingPermission(command string) error {
	return fmt.Errorf("%w %s: the user lacks the permission; grant it with ACL SETUSER <user> +ping +replconf +psync",
		ErrRefused, strings.ToUpper(command))
}

func (m *Master) syncRefusal(reply string) error {
	switch {
	case hasPrefix(reply, "-NOPERM"):
		return missingPermission("psync")
	case unknownCommand(reply) && m.greeting.PSYNCCommand != "":
		return fmt.Errorf("%w PSYNC: it does not know the configured name; check --upstream-psync-command", ErrRefused)
	case unknownCommand(reply):
		return fmt.Errorf("%w PSYNC and SYNC: they are blocked or renamed; have them enabled, "+
			"or give the new name with --upstream-psync-command", ErrRefused)
	}
	return m.refusal("PSYNC", reply)
}

// refusal turns an unwanted reply into an error that holds no secret.
func (m *Master) refusal(command, reply string) error {
	reply, _, _ = strings.Cut(reply, ", with args beginning")
	if hasPrefix(reply, "-LOADING", "-NOMASTERLINK", "-MASTERDOWN", "-BUSY", "-ERR Can't SYNC while") {
		// These quote no argument, and a gap in a known text would spell the secret.
		return fmt.Errorf("%w: %.200q", ErrNotReady, reply)
	}
	for _, secret := range []string{m.greeting.Password, m.greeting.PSYNCCommand} {
		if secret == "" {
			continue
		}
		// Redis folds the case of a command's name, and cuts long ones.
		const enough = 64
		pattern, err := regexp.Compile("(?i)" + regexp.QuoteMeta(secret[:min(len(secret), enough)]) + `[^\s']*`)
		if err != nil {
			reply = strings.ReplaceAll(reply, secret, "***")
			continue
		}
		reply = pattern.ReplaceAllLiteralString(reply, "***")
	}
	return fmt.Errorf("%w %s: %.200q", ErrRefused, command, reply)
}

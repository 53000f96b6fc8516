package config

import (
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
)

const envPrefix = "PSYNCD_"

// applyEnv offers each PSYNCD_ variable to its setting and warns of likely
// misspellings. Other unknown variables are normal: Kubernetes injects many for
// a Service named psyncd.
func applyEnv(all []*setting, environ []string) (warnings []string) {
	for _, entry := range environ {
		variable, value, _ := strings.Cut(entry, "=")
		key, ours := strings.CutPrefix(variable, envPrefix)
		// A line break is left over from the file that the value was read from.
		value = strings.Trim(strings.TrimPrefix(value, byteOrderMark), "\r\n")
		if !ours || value == "" || isServiceLink(variable, value) {
			continue
		}
		s, distance := nearest(all, normalizeKey(key))
		switch {
		case distance == 0 && s.list:
			s.offer(fromEnv, variable, strings.FieldsFunc(value, isLineBreak))
		case distance == 0:
			s.offer(fromEnv, variable, []string{value})
		case distance <= 2 && distance < len(key)/3:
			warnings = append(warnings, fmt.Sprintf("%s is ignored; did you mean %s?", variable, envName(s.name)))
		}
	}
	return warnings
}

// isServiceLink recognises what Kubernetes sets for a Service such as psyncd-announce.
func isServiceLink(variable, value string) bool {
	return strings.HasSuffix(variable, "_PORT") && strings.HasPrefix(value, "tcp://")
}

func envName(name string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
}

func normalizeKey(key string) string {
	return strings.ToLower(strings.ReplaceAll(strings.TrimLeft(key, "-"), "_", "-"))
}

// nearest returns the setting whose name is the fewest edits from name.
func nearest(all []*setting, name string) (best *setting, distance int) {
	for _, s := range all {
		if d := levenshtein.ComputeDistance(name, s.name); best == nil || d < distance {
			best, distance = s, d
		}
	}
	return best, distance
}

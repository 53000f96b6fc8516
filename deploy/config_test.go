package deploy

import (
	"regexp"
	"strings"
	"testing"

	"github.com/psyncd/psyncd/internal/config"
	"github.com/psyncd/psyncd/internal/testkit/rig"
)

func TestPackagedConfigLoadsWithEveryLineOn(t *testing.T) {
	certs, password := rig.NewCerts(t), write(t, "password", "secret\n")
	shipped := read(t, "psyncd.yaml")
	allOn := strings.NewReplacer(
		"/etc/psyncd/upstream-password", password, "/etc/psyncd/password", password,
		"/etc/psyncd/users", write(t, "users", "fleet:replica:secret\n"),
		"/etc/psyncd/cert.pem", certs.Cert, "/etc/psyncd/key.pem", certs.Key,
	).Replace(regexp.MustCompile(`(?m)^#(\w)`).ReplaceAllString(shipped, "$1"))

	for text, hold := range map[string]bool{shipped: false, allOn: true} {
		c, err := config.Load(config.Flags{}, []string{"PSYNCD_CONFIG=" + write(t, "psyncd.yaml", text)})
		if err != nil {
			t.Fatal(err)
		}
		if c.Dir != "/var/lib/psyncd" || c.HoldEmptyOrigin != hold {
			t.Errorf("dir %s and hold %v, from:\n%s", c.Dir, c.HoldEmptyOrigin, text)
		}
	}
}

// psyncd ignores a variable that it does not know, so a wrong name would go unnoticed.
func TestVariablesAreSettings(t *testing.T) {
	help := rig.RunPsyncd(t, "serve", "--help").Stdout
	for _, file := range []string{"../Dockerfile", "compose/compose.yaml", "kubernetes/kustomization.yaml", "kubernetes/statefulset.yaml"} {
		found := regexp.MustCompile(`\sPSYNCD_(\w+)`).FindAllStringSubmatch(read(t, file), -1)
		if len(found) == 0 {
			t.Errorf("%s sets no variable", file)
		}
		for _, match := range found {
			if flag := "--" + strings.ToLower(strings.ReplaceAll(match[1], "_", "-")); !strings.Contains(help, flag+"=") {
				t.Errorf("%s sets PSYNCD_%s, but there is no %s", file, match[1], flag)
			}
		}
	}
}

package deploy

import (
	"strings"
	"testing"
)

func TestInstancesAreConfinedLikeTheService(t *testing.T) {
	_, instance, _ := strings.Cut(read(t, "systemd/psyncd@.service"), "\n\n")
	asService := strings.NewReplacer(" (%i)", "", "/%i.yaml", "/psyncd.yaml", "/%i", "", "@NAME", "").Replace(instance)
	if asService != read(t, "systemd/psyncd.service") {
		t.Errorf("the units differ in more than their names and paths:\n%s", asService)
	}
}

//go:build docker

package deploy

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// commandLimit allows for compiling psyncd in a container with a cold cache.
const commandLimit = 15 * time.Minute

func try(name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), commandLimit)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", cmd, err, out, &stderr)
	}
	return strings.TrimSpace(string(out)), err
}

func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	out, err := try(name, args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func docker(t *testing.T, args ...string) string {
	t.Helper()
	return run(t, "docker", args...)
}

// buildImages makes the stand-ins and both targets of the Dockerfile, as NAME and
// NAME-with-redis. Everything that the test makes starts with that name.
func buildImages(t *testing.T) (name string) {
	docker(t, "info")
	name = "psyncd-test-" + strings.ToLower(rand.Text()[:8])
	t.Cleanup(func() {
		for _, suffix := range []string{"", "-with-redis", "-build", "-go", "-base", "-redis", "-prometheus"} {
			_, _ = try("docker", "image", "rm", name+suffix) // absent after a failed build
		}
	})
	run(t, "./standins.sh", name)

	// The build gets its modules from this machine's cache, which has a proxy's layout.
	run(t, "go", "mod", "download")
	modules := httptest.NewServer(http.FileServer(http.Dir(filepath.Join(run(t, "go", "env", "GOMODCACHE"), "cache", "download"))))
	defer modules.Close()
	build := []string{
		"build", "--force-rm", "--network", "host", "--build-arg", "GOPROXY=" + modules.URL, "--build-arg", "VERSION=" + name,
		"--build-arg", "GO_IMAGE=" + name + "-go", "--build-arg", "BASE_IMAGE=" + name + "-base", "--build-arg", "REDIS_IMAGE=" + name + "-redis",
	}
	// Without a name, the build stage and its cache would stay behind.
	docker(t, append(build, "--tag", name+"-build", "--target", "build", "..")...)
	docker(t, append(build, "--tag", name, "..")...)
	docker(t, append(build, "--tag", name+"-with-redis", "--target", "with-redis", "..")...)
	t.Logf("the image is %s bytes on an empty base", docker(t, "image", "inspect", "--format", "{{.Size}}", name))
	return name
}

// compose runs Compose on a project, as the plug-in if there is one.
func compose(project string, args ...string) (string, error) {
	args = append([]string{"--project-name", project, "--file", "compose/compose.yaml"}, args...)
	if _, err := try("docker", "compose", "version"); err == nil {
		return try("docker", append([]string{"compose"}, args...)...)
	}
	return try("docker-compose", args...)
}

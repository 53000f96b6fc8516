// Package manual holds the documentation against the repository and the running program.
package manual

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const root = "../.."

var (
	fenced    = regexp.MustCompile("(?ms)^```.*?^```$")
	heading   = regexp.MustCompile(`(?m)^#+ (.+)$`)
	link      = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	namedPage = regexp.MustCompile(`\bdocs/[\w-]+\.(?:md|svg|png)(?:#[\w-]+)?`)
	notInSlug = regexp.MustCompile(`[^\pL\pN _-]`)
)

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(root, path))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// files lists the repository's files with these extensions.
func files(t *testing.T, extensions ...string) (paths []string) {
	t.Helper()
	err := fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case path == "dist" || path == "bin" || entry.IsDir() && path != "." && path != ".ci" && strings.HasPrefix(entry.Name(), "."):
			return fs.SkipDir
		case entry.Type().IsRegular() && slices.Contains(extensions, filepath.Ext(path)):
			paths = append(paths, path)
		}
		return nil
	})
	if err != nil || len(paths) == 0 {
		t.Fatalf("found %d files: %v", len(paths), err)
	}
	return paths
}

// slug is the anchor that GitHub gives a heading.
func slug(title string) string {
	return strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(title), ""), " ", "-")
}

func prose(t *testing.T, page string) string { return fenced.ReplaceAllString(read(t, page), "") }

func mustResolve(t *testing.T, from, target string) {
	t.Helper()
	path, anchor, anchored := strings.Cut(target, "#")
	if _, err := os.Stat(filepath.Join(root, path)); err != nil {
		t.Errorf("%s names %s, which does not exist", from, path)
	} else if anchored && !slices.ContainsFunc(heading.FindAllStringSubmatch(prose(t, path), -1), func(h []string) bool { return slug(h[1]) == anchor }) {
		t.Errorf("%s names %s, which is no heading", from, target)
	}
}

func TestLinksResolve(t *testing.T) {
	for _, page := range files(t, ".md") {
		for _, m := range link.FindAllStringSubmatch(prose(t, page), -1) {
			switch target := m[1]; {
			case strings.Contains(target, "://"):
			case strings.HasPrefix(target, "#"):
				mustResolve(t, page, page+target)
			default:
				mustResolve(t, page, filepath.Join(filepath.Dir(page), target))
			}
		}
	}
}

func TestPagesNamedInCodeExist(t *testing.T) {
	for _, file := range files(t, "", ".go", ".yml", ".yaml", ".json", ".sh", ".mk", ".cfg", ".service", ".html", ".js") {
		for _, target := range namedPage.FindAllString(read(t, file), -1) {
			mustResolve(t, file, target)
		}
	}
}

func TestTheREADMELeadsToEveryPage(t *testing.T) {
	readme := read(t, "README.md")
	for _, page := range files(t, ".md") {
		if filepath.Dir(page) == "docs" && !strings.Contains(readme, "("+page) {
			t.Errorf("the README has no link to %s", page)
		}
	}
}

package web

import (
	"embed"
	"encoding/json"
	"io"
	"net/http"
	"net/http/pprof"
	"path"
	"time"

	"github.com/psyncd/psyncd/internal/metrics"
	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/units"
)

//go:embed page
var page embed.FS

// The probes answer without a password: they tell next to nothing, and a kubelet
// or a load balancer has no good place to keep one.
const (
	livePath  = "/healthz"
	readyPath = "/readyz"
)

// contentPolicy keeps a peer's text inert even if the page should mishandle it.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
	"connect-src 'self'; base-uri 'none'; form-action 'none'"

// report is the body of /api/status.
type report struct {
	status.Status
	History []sample `json:"history"`
}

func routes(opts Options, samples *history) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics.Handler(opts.Status))
	mux.HandleFunc("GET "+livePath, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "ok\n")
	})
	mux.HandleFunc("GET "+readyPath, func(w http.ResponseWriter, r *http.Request) { serveReady(w, r, opts.Status()) })
	mux.HandleFunc("GET /api/status", func(w http.ResponseWriter, _ *http.Request) {
		body, err := json.Marshal(report{opts.Status(), samples.list()})
		if err != nil {
			http.Error(w, "encoding the status: "+err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(append(body, '\n'))
	})
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { serveAsset(w, r, "index.html") })
	mux.HandleFunc("GET /page/{file}", func(w http.ResponseWriter, r *http.Request) { serveAsset(w, r, r.PathValue("file")) })
	if opts.Pprof {
		// No /debug/pprof/cmdline: the command line may hold passwords.
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		mux.ServeHTTP(w, r)
	})
}

func serveReady(w http.ResponseWriter, r *http.Request, st status.Status) {
	bound := status.Unknown
	if query := r.URL.Query(); query.Has("max-stale") {
		asked, err := units.ParseDuration(query.Get("max-stale"))
		if err != nil || asked <= 0 {
			http.Error(w, "max-stale must be a duration above 0, such as 5s", http.StatusBadRequest)
			return
		}
		bound = min(asked, status.Unknown-time.Second)
	}
	switch {
	case !st.Ready:
		http.Error(w, "not ready: there is no history to serve yet", http.StatusServiceUnavailable)
	case st.Stale() > bound:
		http.Error(w, "not ready: further behind the origin than "+bound.String(), http.StatusServiceUnavailable)
	default:
		_, _ = io.WriteString(w, "ok\n")
	}
}

// assetTypes spares the process from loading the system's MIME tables.
var assetTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

func serveAsset(w http.ResponseWriter, r *http.Request, name string) {
	body, err := page.ReadFile("page/" + name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", assetTypes[path.Ext(name)])
	w.Header().Add("Content-Security-Policy", contentPolicy)
	_, _ = w.Write(body)
}

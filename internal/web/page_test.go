package web

import (
	"context"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/internal/testkit/webtest"
)

// TestPage shares one Chromium, whose start costs more than all the cases.
// With PSYNCD_SCREENSHOTS set to a folder, it leaves pictures there.
func TestPage(t *testing.T) {
	rig.NeedsPrograms(t)
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.NoSandbox, // the sandbox does not start as root
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.WSURLReadTimeout(rig.Patience))
	allocator, release := chromedp.NewExecAllocator(context.Background(), options...)
	defer release()
	browser, quit := chromedp.NewContext(allocator)
	defer quit()
	if err := chromedp.Do(browser); err != nil {
		t.Fatalf("starting Chromium: %v", err)
	}
	for name, test := range map[string]func(*testing.T, context.Context){
		"200 replicas":          pageWithManyReplicas,
		"hostile text":          pageWithHostileText,
		"before the first sync": pageBeforeTheFirstSync,
		"only true good news":   pageGivesOnlyTrueGoodNews,
		"psyncd falls silent":   pageWhenPsyncdFallsSilent,
	} {
		t.Run(name, func(t *testing.T) {
			ctx, closeTab := chromedp.NewContext(browser)
			defer closeTab()
			test(t, ctx)
		})
	}
}

type tab struct {
	*testing.T
	ctx context.Context
}

// open loads the page. An exception or a breach of the content policy fails the test.
func open(t *testing.T, ctx context.Context, url string) tab {
	t.Helper()
	page := tab{t, ctx}
	messages := chromedp.Console(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for m, err := range messages {
			if err != nil {
				return
			}
			if m.IsException() || m.Source == "security" {
				t.Errorf("browser console: %s", m)
			}
		}
	}()
	t.Cleanup(func() { <-done })
	page.do(chromedp.EmulateViewport(1280, 900), chromedp.Navigate(url))
	return page
}

func (p tab) do(steps ...chromedp.Action[chromedp.Void]) {
	p.Helper()
	if err := chromedp.Do(p.ctx, steps...); err != nil {
		p.Fatal(err)
	}
}

// await waits until the value of a JavaScript expression, as a string, satisfies ok.
func (p tab) await(expression, want string, ok func(got, want string) bool) {
	p.Helper()
	rig.Eventually(p.T, expression, func() error {
		got, err := chromedp.Run(p.ctx, chromedp.Evaluate[string]("String("+expression+")"))
		if err == nil && !ok(got, want) {
			err = fmt.Errorf("got %.500q, want %q", got, want)
		}
		return err
	})
}

func (p tab) is(expression string, want any) {
	p.Helper()
	p.await(expression, fmt.Sprint(want), func(got, want string) bool { return got == want })
}

func (p tab) shows(selector, want string) {
	p.Helper()
	p.await(fmt.Sprintf("(e => e.checkVisibility() ? e.innerText : '')(document.querySelector(%q))", selector), want, strings.Contains)
}

func (p tab) counts(selector string, want int) {
	p.Helper()
	p.is(fmt.Sprintf("document.querySelectorAll(%q).length", selector), want)
}

func (p tab) fitsAt(width int64) {
	p.Helper()
	p.do(chromedp.EmulateViewport(width, 900))
	p.is("document.documentElement.scrollWidth <= innerWidth", true)
	if dir := os.Getenv("PSYNCD_SCREENSHOTS"); dir != "" {
		picture, err := chromedp.Run(p.ctx, chromedp.FullScreenshot(100))
		if err != nil {
			p.Fatal(err)
		}
		write(p.T, filepath.Join(dir, fmt.Sprintf("%s-%d.png", filepath.Base(p.Name()), width)), string(picture))
	}
}

func pageWithManyReplicas(t *testing.T, ctx context.Context) {
	s, samples := webtest.Busy(200), new(history)
	for i := range 8 {
		r := &s.Replicas[100+i]
		r.LagBytes, r.LagSeconds = int64(i+1)*100<<20, float64(60*(i+1))
	}
	s.Replicas[50].State, s.Replicas[50].LagBytes = status.ReplicaSnapshot, 256<<20
	s.Replicas[50].Transfer = &status.Transfer{Started: s.Decisions[1].Time, Done: 128 << 20, Total: 512 << 20}
	s.Replicas[51].State = status.ReplicaWaiting
	for range maxSamples + 1 {
		s.Now = s.Now.Add(sampleEvery)
		s.Counters.StreamIn += 2 << 20
		s.Counters.StreamOut += 400 << 20
		samples.add(s)
	}
	server := httptest.NewServer(routes(Options{Status: fixed(s)}, samples))
	defer server.Close()

	page := open(t, ctx, server.URL)
	page.shows("#verdict", "8 behind")
	page.shows("#origin", "10.0.0.1:6379")
	page.shows("#link-in", "1 MiB/s")
	page.shows("#link-out", "200 MiB/s")
	page.shows("#fleet", "190 in step")
	page.counts("#replicas tr", 200)
	page.shows("#replicas tr", "10.0.1.108:6379")
	page.shows("#backlog-summary", "1 GiB")
	page.is("[...document.querySelectorAll('.pin')].reduce((n, pin) => n + Number(pin.innerText), 0)", 199)
	page.is("document.querySelector('.replay').style.left", "75%")
	page.is("document.querySelector('#sent .curve').getAttribute('d').split('L').length", maxSamples)
	page.shows("#transfers", "128 MiB of 512 MiB")
	page.shows("#decisions tr", "in_backlog 300 MiB to catch up")
	page.is("document.documentElement.scrollHeight < 1600", true)
	page.is("performance.getEntriesByType('resource').every(r => r.name.startsWith(location.origin))", true)
	page.fitsAt(400)
	page.is("[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)", true)
	page.fitsAt(1280)

	page.do(chromedp.SendKeys(chromedp.CSS("#filter"), "behind"))
	page.counts("#replicas tr", 8)
}

func pageWithHostileText(t *testing.T, ctx context.Context) {
	const markup = `"><img id=forged src=x onerror=alert(1)><script id=forged>`
	s := webtest.Busy(3)
	s.Replicas[0].IP, s.Replicas[1].IP, s.Replicas[2].IP = markup, "a\u202Eb\n\xff", strings.Repeat("W", 5000)
	s.Upstream.State, s.Upstream.Addr, s.Upstream.LastError = status.LinkDown, markup, markup
	s.Incoming[0].Peer, s.Decisions[0].Peer, s.Decisions[0].Detail = markup, markup, markup+strings.Repeat("W", 500)
	addr := rig.Addr(t)
	serve(t, addr, Options{Status: fixed(s)})

	page := open(t, ctx, "http://"+addr)
	for _, place := range []string{"#replicas", "#origin", "#problems", "#transfers", "#decisions"} {
		page.shows(place, markup)
	}
	page.shows("#replicas", `a\u{202e}b\u{a}`)
	page.counts("#forged", 0)
	page.fitsAt(1280)
}

func pageBeforeTheFirstSync(t *testing.T, ctx context.Context) {
	addr := rig.Addr(t)
	serve(t, addr, Options{
		Status: fixed(status.Status{
			Listen:   "127.0.0.1:6380",
			Upstream: status.Upstream{Configured: "origin:6379", State: status.LinkConnecting, LastError: "connection refused"},
		}),
		ConfigFile: write(t, filepath.Join(t.TempDir(), "web.yml"), usersYAML(t, "pw")),
	})
	page := open(t, ctx, "http://ops:pw@"+addr)
	page.shows("#problems", "nothing to serve yet. connection refused")
	page.shows("#replicas", "No replica is connected")
	page.is("/NaN|undefined|Infinity/.test(document.body.innerHTML)", false)
	page.fitsAt(1280)
}

func pageGivesOnlyTrueGoodNews(t *testing.T, ctx context.Context) {
	var shown atomic.Pointer[status.Status]
	shown.Store(new(webtest.Busy(3)))
	server := httptest.NewServer(routes(Options{Status: func() status.Status { return *shown.Load() }}, new(history)))
	defer server.Close()
	page := open(t, ctx, server.URL)
	page.shows("#verdict", "healthy")
	page.shows("#fleet", "3 in step")

	unknown := status.Unknown.Seconds()
	for _, c := range []struct {
		state, path             string
		staleness               float64
		disk                    status.Disk
		verdict, problem, fleet string
	}{
		{status.LinkUp, "live", 0.2, status.Disk{WindowCut: true}, "restore window cut", "less than --restore-window", "3 in step"},
		{status.LinkUp, "live", 0.2, status.Disk{Failure: "a read hangs"}, "disk failing", "The disk is failing. a read hangs", "3 in step"},
		{status.LinkPaused, "held", 9, status.Disk{}, "paused", "PSYNCD RESUME", "3 stale"},
		{status.LinkUp, "held", 9, status.Disk{}, "held upstream", "above this one", "3 stale"},
		{status.LinkUp, "live", unknown, status.Disk{}, "stale", "It is unknown how far", "3 stale"},
		{status.LinkUp, "down", 98, status.Disk{}, "origin out of reach", "1 min 38 s behind the origin. That is past --max-stale 30 s", "3 stale"},
	} {
		s := webtest.Busy(3)
		s.Upstream.State, s.Upstream.Path, s.Staleness, s.MaxStale, s.Disk = c.state, c.path, c.staleness, 30, c.disk
		for i := range s.Replicas {
			s.Replicas[i].Staleness = c.staleness
		}
		shown.Store(&s)
		page.is("document.title", "psyncd: "+c.verdict)
		page.shows("#problems", c.problem)
		page.shows("#fleet", c.fleet)
		page.is("document.querySelector('#replicas').innerText.includes('unknown')", c.staleness == unknown)
	}
	page.fitsAt(1280)
}

func pageWhenPsyncdFallsSilent(t *testing.T, ctx context.Context) {
	var frozen atomic.Bool
	thawed := make(chan struct{})
	thaw := sync.OnceFunc(func() { close(thawed) })
	defer thaw()
	addr := rig.Addr(t)
	opts := Options{Status: func() status.Status {
		if frozen.Load() {
			<-thawed
		}
		return webtest.Busy(3)
	}}
	stop := serve(t, addr, opts)
	page := open(t, ctx, "http://"+addr)
	page.shows("#verdict", "healthy")

	frozen.Store(true)
	page.shows("#silence", "not answering (no reply")
	thaw()
	page.shows("#verdict", "healthy")

	stop()
	page.shows("#silence", "not answering (no connection)")
	page.is("document.title", "psyncd: not answering")
	page.counts("main.stale #replicas tr", 3)
	page.fitsAt(1280)

	serve(t, addr, opts)
	page.shows("#verdict", "healthy")
	page.counts("#silence[hidden]", 1)
}

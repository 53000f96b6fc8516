package released

import (
	"encoding/json"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/psyncd/psyncd/internal/status"
	"github.com/psyncd/psyncd/internal/testkit/rig"
	"github.com/psyncd/psyncd/internal/web"
)

// serve runs the HTTP listener on a status that has every field set, so that nothing is left out for being empty.
func serve(t *testing.T) (url string) {
	var full status.Status
	fill(reflect.ValueOf(&full).Elem())
	full.Replicas[0].State = status.ReplicaOnline
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	done := make(chan error)
	go func() {
		done <- web.Serve(t.Context(), listener, web.Options{Pprof: true, Status: func() status.Status {
			s := full
			s.Now = time.Now()
			return s
		}})
	}()
	t.Cleanup(func() { must(t, <-done) })
	return "http://" + listener.Addr().String()
}

func fill(v reflect.Value) {
	switch {
	case !v.CanSet():
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Now()))
	case v.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			fill(field)
		}
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem())
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0))
	case v.Kind() == reflect.Map:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		fill(key)
		fill(value)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	case v.Kind() == reflect.String:
		v.SetString("*")
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.CanInt(), v.CanUint(), v.CanFloat():
		v.Set(reflect.ValueOf(1).Convert(v.Type()))
	}
}

func get(t *testing.T, url string) (code int, mediaType, body string) {
	response, err := (&http.Client{Timeout: rig.Patience}).Get(url)
	must(t, err)
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(response.Body)
	must(t, err)
	mediaType, _, _ = mime.ParseMediaType(response.Header.Get("Content-Type")) // A missing type shows in the fact.
	return response.StatusCode, mediaType, string(data)
}

// TestRoutes tries the listed paths, since a server cannot be asked for its routes. Add a new one to the list by hand.
func TestRoutes(t *testing.T) {
	t.Parallel()
	url := serve(t)
	var facts []string
	for _, fact := range read(t, "routes") {
		path, _, _ := strings.Cut(fact, " ")
		code, mediaType, _ := get(t, url+path)
		facts = append(facts, fmt.Sprintf("%s %d %s", path, code, mediaType))
	}
	hold(t, "routes", facts)
}

var (
	typeLine   = regexp.MustCompile(`(?m)^# TYPE (psyncd_\w+) (\w+)$`)
	seriesLine = regexp.MustCompile(`(?m)^(psyncd_\w+)\{(.*)\} `)
	label      = regexp.MustCompile(`(\w+)="[^"]*"`)
)

func TestMetrics(t *testing.T) {
	t.Parallel()
	_, _, body := get(t, serve(t)+"/metrics")
	var facts []string
	for _, m := range typeLine.FindAllStringSubmatch(body, -1) {
		facts = append(facts, m[1]+" "+m[2])
	}
	for _, series := range seriesLine.FindAllStringSubmatch(body, -1) {
		for _, m := range label.FindAllStringSubmatch(series[2], -1) {
			facts = append(facts, series[1]+" label "+m[1])
		}
	}
	hold(t, "metrics", facts)
}

func TestStatusKeys(t *testing.T) {
	t.Parallel()
	url := serve(t)
	var report map[string]any
	rig.Until(t, "the first sample of the history", func() bool {
		_, _, body := get(t, url+"/api/status")
		must(t, json.Unmarshal([]byte(body), &report))
		samples, ok := report["history"].([]any)
		_, listed := report["history"]
		return !listed || ok && len(samples) > 0
	})
	hold(t, "status", jsonKeys("", report))
}

// jsonKeys lists the path and the type of every value.
func jsonKeys(path string, value any) (facts []string) {
	switch value := value.(type) {
	case map[string]any:
		for key, member := range value {
			facts = append(facts, jsonKeys(path+"."+key, member)...)
		}
	case []any:
		for _, element := range value {
			facts = append(facts, jsonKeys(path+"[]", element)...)
		}
	case float64:
		facts = []string{path + " number"}
	default:
		facts = []string{fmt.Sprintf("%s %T", path, value)}
	}
	return facts
}

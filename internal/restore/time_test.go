package restore

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

func TestParseTime(t *testing.T) {
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	now := time.Date(2026, 3, 14, 15, 9, 26, 0, berlin)
	for text, want := range map[string]string{
		"now":                           "2026-03-14T14:09:26Z",
		"2026-03-14T15:09:26.535Z":      "2026-03-14T15:09:26.535Z",
		"2026-03-14T15:09:26.535-05:00": "2026-03-14T20:09:26.535Z",
		"2026-07-01 12:00":              "2026-07-01T10:00:00Z",
		"2026-03-01":                    "2026-02-28T23:00:00Z",
		"14 Mar 2026 15:00:01.250":      "2026-03-14T14:00:01.25Z",
		"15:09":                         "2026-03-14T14:09:00Z",
		"15:10":                         "2026-03-13T14:10:00Z",
		"3:05 PM":                       "2026-03-14T14:05:00Z",
		"yesterday 9:00 UTC":            "2026-03-13T09:00:00Z",
		"10m ago":                       "2026-03-14T13:59:26Z",
		"2 days ago":                    "2026-03-12T14:09:26Z",
		"1h30m":                         "2026-03-14T12:39:26Z",
		"1773500966":                    "2026-03-14T15:09:26Z",
		"1773500966535":                 "2026-03-14T15:09:26.535Z",
		"1773500966.5":                  "2026-03-14T15:09:26.5Z",
		"2026-10-25 02:30+01:00":        "2026-10-25T01:30:00Z",
	} {
		if got, err := ParseTime(text, now); err != nil || got.UTC().Format(time.RFC3339Nano) != want {
			t.Errorf("%q: got %v (%v), want %s", text, got.UTC(), err, want)
		}
	}
	for text, want := range map[string]string{
		"": "want a time", "600": "want a time", "soon": "want a time", "25:00": "no time of day", "2026-02-30": "no day",
		"12:00+99": "no zone", "2026-03-29 02:30": "clocks changed", "2026-10-25 02:30": "clocks changed",
	} {
		if got, err := ParseTime(text, now); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v (%v), want an error with %q", text, got, err, want)
		}
	}
}

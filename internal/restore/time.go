package restore

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/psyncd/psyncd/internal/units"
)

const timeLayout = "2006-01-02T15:04:05.000Z07:00"

// FormatTime writes t as ParseTime reads it, to the millisecond that the store keeps.
func FormatTime(t time.Time) string { return t.Local().Format(timeLayout) }

var (
	unixTime = regexp.MustCompile(`^@?(\d{10}(?:\.\d{1,9})?|\d{13})$`)
	unitWord = regexp.MustCompile(`(\d) ?(?:(d)ays?|(h)(?:ours?|rs?)|(m)in(?:ute)?s?|(s)ec(?:ond)?s?)\b`)
	// calendarTime is an optional day, and an optional time of day with an optional zone.
	calendarTime = regexp.MustCompile(`^(today|yesterday|\d{4}[-/]\d\d?[-/]\d\d?|\d\d? [a-z]{3} \d{4})?[ t]?` +
		`(?:(\d\d?:\d\d)(:\d\d(?:[.,]\d+)?)? ?(am|pm)? ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?$`)

	errTime = errors.New(`want a time such as "2026-03-14 15:09:26", 2026-03-14T15:09:26Z, 15:09, "yesterday 15:09", "10m ago" or Unix seconds`)
)

// ParseTime reads a time as people type it. Without a zone it is in now's, and
// a time of day alone is the latest such time up to now.
func ParseTime(text string, now time.Time) (time.Time, error) {
	s := strings.Join(strings.Fields(strings.ToLower(text)), " ")
	if s == "now" {
		return now, nil
	}
	if m := unixTime.FindStringSubmatch(s); m != nil {
		digits := strings.Replace(m[1], ".", "", 1) + "000000000"
		seconds, _ := strconv.ParseInt(digits[:10], 10, 64) // the pattern admits only digits
		nanos, _ := strconv.ParseInt(digits[10:19], 10, 64)
		return time.Unix(seconds, nanos), nil
	}
	if m := calendarTime.FindStringSubmatch(s); m != nil && m[1]+m[2] != "" {
		return parseCalendar(m[1], m[2], m[3], m[4], m[5], now)
	}
	// A bare number might be a year, an offset or seconds.
	s = strings.TrimPrefix(strings.TrimSuffix(s, " ago"), "-")
	ago, err := units.ParseDuration(unitWord.ReplaceAllString(s, "$1$2$3$4$5"))
	if err != nil || !strings.ContainsAny(s, "dhms") {
		return time.Time{}, errTime
	}
	return now.Add(-ago), nil
}

func parseCalendar(day, hourMinute, seconds, half, zone string, now time.Time) (time.Time, error) {
	place, err := parseZone(zone, now.Location())
	if err != nil {
		return time.Time{}, err
	}
	var clock time.Time
	if layout := "15:04:05"; hourMinute != "" {
		if half != "" {
			layout = "3:04:05pm"
		}
		if seconds == "" {
			seconds = ":00"
		}
		if clock, err = time.Parse(layout, hourMinute+seconds+half); err != nil {
			return time.Time{}, fmt.Errorf("there is no time of day %s%s%s", hourMinute, seconds, half)
		}
	}
	on := func(date time.Time) time.Time {
		return time.Date(date.Year(), date.Month(), date.Day(), clock.Hour(), clock.Minute(), clock.Second(), clock.Nanosecond(), place)
	}

	date := now.In(place)
	switch {
	case day == "yesterday" || (day == "" && on(date).After(now)):
		date = date.AddDate(0, 0, -1)
	case strings.Contains(day, " "): // as in Redis's log
		date, err = time.Parse("2 Jan 2006", day)
	case day != "" && day != "today":
		date, err = time.Parse("2006-1-2", strings.ReplaceAll(day, "/", "-"))
	}
	if err != nil {
		return time.Time{}, fmt.Errorf("there is no day %s", day)
	}
	t := on(date)
	if !sameClock(t, clock) || sameClock(t.Add(time.Hour), clock) || sameClock(t.Add(-time.Hour), clock) {
		return time.Time{}, errors.New("the clocks changed then, so add the zone, as in 02:30+01:00")
	}
	return t, nil
}

func sameClock(a, b time.Time) bool { return a.Hour() == b.Hour() && a.Minute() == b.Minute() }

func parseZone(zone string, local *time.Location) (*time.Location, error) {
	switch zone {
	case "":
		return local, nil
	case "z", "utc", "gmt":
		return time.UTC, nil
	}
	t, err := time.Parse("-0700", (strings.Replace(zone, ":", "", 1) + "00")[:5])
	if err != nil {
		return nil, fmt.Errorf("there is no zone %s", zone)
	}
	_, offset := t.Zone()
	return time.FixedZone("", offset), nil
}

package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

type targetKind int

const (
	noTarget      targetKind = iota
	ratioAtLeast             // psyncd's figure over the baseline's
	ratioAtMost              // the same
	fasterAtLeast            // the baseline's figure over psyncd's
	valueAtMost              // psyncd's figure alone
)

type target struct {
	kind  targetKind
	bound float64
}

// A line is a row with its medians.
type line struct {
	row
	result            result
	base, value       float64
	hasBase, hasValue bool
}

// lines returns a group's rows that have a figure.
func lines(all results, group string) []line {
	var found []line
	for _, s := range scenarios {
		for _, r := range s.rows {
			l := line{row: r, result: all[s.name]}
			l.base, l.hasBase = l.figure(r.baseline)
			l.value, l.hasValue = l.figure(r.subject)
			if s.group == group && (l.hasBase || l.hasValue) {
				found = append(found, l)
			}
		}
	}
	return found
}

func (l line) figure(side string) (float64, bool) {
	samples := l.result.Sides[side]
	if len(samples) == 0 {
		return 0, false
	}
	if p, isDelay := map[metric]int{delayP50: 50, delayP99: 99}[l.metric]; isDelay && samples[0].Delays != nil {
		return pooled(samples, p), true
	}
	return median(samples, func(s sample) float64 { return s.Values[l.metric] }), true
}

func (l line) ratio() float64 {
	if l.target.kind == fasterAtLeast {
		return l.base / l.value
	}
	return l.value / l.base
}

func (l line) ratioText() string {
	switch {
	case !l.hasBase || !l.hasValue:
		return ""
	case l.target.kind == fasterAtLeast:
		return number(l.ratio()) + "× faster"
	default:
		return number(l.ratio()) + "×"
	}
}

func (l line) targetText() string {
	switch l.target.kind {
	case ratioAtLeast:
		return fmt.Sprintf("≥ %g×", l.target.bound)
	case ratioAtMost:
		return fmt.Sprintf("≤ %g×", l.target.bound)
	case fasterAtLeast:
		return fmt.Sprintf("≥ %g× faster", l.target.bound)
	case valueAtMost:
		return fmt.Sprintf("≤ %g %s", l.target.bound, l.metric.unit())
	default:
		return ""
	}
}

// verdict judges the figures before rounding.
func (l line) verdict() string {
	var met bool
	switch kind := l.target.kind; {
	case l.result.Scaled:
		return "scaled run"
	case kind == noTarget || !l.hasValue || !l.hasBase && kind != valueAtMost:
		return ""
	case kind == valueAtMost:
		met = l.value <= l.target.bound
	case kind == ratioAtMost:
		met = l.ratio() <= l.target.bound
	default:
		met = l.ratio() >= l.target.bound
	}
	if met {
		return "met"
	}
	return "**missed**"
}

func (l line) baseText() string {
	switch {
	case !l.hasBase:
		return ""
	case l.baseline == stockSide:
		return l.metric.format(l.base)
	default:
		return fmt.Sprintf("%s (%s)", l.metric.format(l.base), l.baseline)
	}
}

func (l line) valueText() string {
	if !l.hasValue {
		return ""
	}
	return l.metric.format(l.value)
}

// busy shows which core was the limit on a side.
func (l line) busy(side string) string {
	samples := l.result.Sides[side]
	if len(samples) == 0 {
		return ""
	}
	return fmt.Sprintf("%.0f%% / %.0f%%",
		median(samples, func(s sample) float64 { return 100 * s.TierCPU / s.Seconds }),
		median(samples, func(s sample) float64 { return 100 * s.LoadCPU / s.Seconds }))
}

func markdownRow(cells ...string) string {
	for i := range cells {
		cells[i] = cmp.Or(cells[i], "–")
	}
	return "| " + strings.Join(cells, " | ") + " |\n"
}

func (l line) markdown() string {
	runs := max(len(l.result.Sides[l.baseline]), len(l.result.Sides[l.subject]))
	return markdownRow(l.work, l.targetText(), l.baseText(), l.valueText(), l.ratioText(), l.verdict(),
		fmt.Sprint(runs), l.busy(l.baseline), l.busy(l.subject))
}

// table is the Markdown report of all the results.
func table(all results) string {
	var text strings.Builder
	for _, group := range []struct{ name, heading string }{{mainGroup, "Work"}, {growthGroup, "Growth"}} {
		found := lines(all, group.name)
		if len(found) == 0 {
			continue
		}
		text.WriteString(markdownRow(group.heading, "Target", "Stock", "psyncd", "Ratio", "Result",
			"Runs", "CPU with stock: tier / load", "CPU with psyncd: tier / load"))
		text.WriteString("|---|---|--:|--:|--:|---|--:|--:|--:|\n")
		for _, l := range found {
			text.WriteString(l.markdown())
		}
		text.WriteString("\n")
	}
	return text.String() + footer(all)
}

// footer names the setup and, where merged results differ in it, each one's scenarios.
func footer(all results) string {
	var setups []string
	names := map[string][]string{}
	for _, s := range scenarios {
		r, found := all[s.name]
		if !found {
			continue
		}
		setup := "Medians of interleaved runs on " + r.Setup
		if r.Separate {
			setup = "Medians of sides run at different times, the last on " + r.Setup
		}
		if !slices.Contains(setups, setup) {
			setups = append(setups, setup)
		}
		names[setup] = append(names[setup], s.name)
	}
	var text strings.Builder
	for _, setup := range setups {
		if len(setups) > 1 {
			text.WriteString("- " + strings.Join(names[setup], ", ") + ": ")
		}
		text.WriteString(setup + ".\n")
	}
	return text.String()
}

package main

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

const (
	chartWidth  = 900
	chartTop    = 56
	chartMargin = 16
	rowHeight   = 44
	barLeft     = 390
	barLength   = 290
	barHeight   = 14

	stockColor  = "#9aa3ad"
	psyncdColor = "#1769c2"
)

// chart draws the main table as SVG. The rows differ in unit, so each has its own scale.
func chart(all results) string {
	rows := slices.DeleteFunc(lines(all, mainGroup), func(l line) bool {
		return !l.hasBase || !l.hasValue || l.target.kind == noTarget
	})
	height := chartTop + rowHeight*len(rows) + chartMargin/2

	var svg strings.Builder
	text := func(x float64, y int, attributes, content string) {
		fmt.Fprintf(&svg, "<text x=\"%.0f\" y=\"%d\" %s>%s</text>\n", x, y, attributes, html.EscapeString(content))
	}
	bar := func(x float64, y int, length float64, color, label string) {
		fmt.Fprintf(&svg, "<rect x=\"%.0f\" y=\"%d\" width=\"%.1f\" height=\"%d\" fill=\"%s\"/>\n", x, y, length, barHeight, color)
		text(x+length+6, y+barHeight-3, `font-size="12"`, label)
	}

	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" `+
		`role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328">`+"\n", chartWidth, height)
	const title = "psyncd against a chained stock replica"
	fmt.Fprintf(&svg, "<title>%s</title>\n<rect width=\"%d\" height=\"%d\" fill=\"#fff\"/>\n", title, chartWidth, height)
	text(chartMargin, 30, `font-size="16" font-weight="bold"`, title)
	bar(barLeft, 18, barHeight, stockColor, "stock")
	bar(barLeft+70, 18, barHeight, psyncdColor, "psyncd")
	text(chartWidth-chartMargin, 30, `text-anchor="end" font-size="12" fill="#59636e"`, "Medians; each row has its own scale")

	for i, l := range rows {
		y := chartTop + i*rowHeight
		fmt.Fprintf(&svg, "<path d=\"M%d %dH%d\" stroke=\"#e4e7eb\"/>\n", chartMargin, y-7, chartWidth-chartMargin)
		note := "less is better"
		if l.target.kind == ratioAtLeast {
			note = "more is better"
		}
		note += "; target " + l.targetText() + ": " + strings.Trim(l.verdict(), "*")
		text(chartMargin, y+12, "", l.work)
		text(chartMargin, y+27, `font-size="11" fill="#59636e"`, note)
		scale := barLength / max(l.base, l.value)
		bar(barLeft, y, max(l.base*scale, 1), stockColor, l.baseText())
		bar(barLeft, y+barHeight+2, max(l.value*scale, 1), psyncdColor, l.valueText())
		text(chartWidth-chartMargin, y+20, `text-anchor="end" font-weight="bold"`, l.ratioText())
	}
	return svg.String() + "</svg>\n"
}

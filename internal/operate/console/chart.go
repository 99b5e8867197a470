package console

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/operate/calllog"
)

// figures is a period's calls, as the charts show them.
type figures struct {
	*calllog.Summary
	Noun string // what is counted
}

// chart is drawn in a view box that is as wide as it has steps and 100 high. Its labels are HTML around that, so they keep their size.
type chart struct {
	Kind, Label string
	Width       int
	Y           [3]string // from the top
	X           [3]string
	Bars        []bar
	Lines       []line
}

type bar struct {
	X, Y, Height float64
	Title        string
}

type line struct{ Kind, Path string }

func (f figures) format(step int, layout string) string {
	return f.Start.Add(time.Duration(step) * f.Step).UTC().Format(layout)
}

// At returns when a step begins.
func (f figures) At(step int) string { return f.format(step, "2 Jan 15:04") }

// tick is At for an axis, which has less room.
func (f figures) tick(step int) string {
	switch span := f.Step * time.Duration(len(f.Steps)); {
	case span > 3*24*time.Hour:
		return f.format(step, "2 Jan")
	case span > 12*time.Hour:
		return f.format(step, "Mon 15:04")
	}
	return f.format(step, "15:04")
}

// Each names the step.
func (f figures) Each() string {
	count, unit := f.Step/time.Minute, "minute"
	if f.Step >= 24*time.Hour {
		count, unit = f.Step/(24*time.Hour), "day"
	} else if f.Step >= time.Hour {
		count, unit = f.Step/time.Hour, "hour"
	}
	if count == 1 {
		return unit
	}
	return fmt.Sprintf("%d %ss", count, unit)
}

func (f figures) axes(kind string, highest float64, spell func(float64) string) (c chart, top float64) {
	top, n := roundUp(highest), len(f.Steps)
	return chart{
		Kind: kind, Width: n, Y: [3]string{spell(top), spell(top / 2), "0"}, X: [3]string{f.tick(0), f.tick(n / 2), f.tick(n)},
		Label: fmt.Sprintf("A chart of %s in each %s, up to %s. The table of values has the figures.", kind, f.Each(), spell(highest)),
	}, top
}

// roundUp returns the top of an axis: 2, 4, 6, 8 or 10 times a power of ten, so that its half is round too.
func roundUp(highest float64) float64 {
	unit := 2 * math.Pow(10, math.Floor(math.Log10(max(highest, 1))))
	return unit * math.Ceil(max(highest, 1)/unit)
}

// Bars returns the chart of "calls" or of "errors".
func (f figures) Bars(kind string) chart {
	values := make([]int, len(f.Steps))
	for i, step := range f.Steps {
		if values[i] = step.Calls; kind == "errors" {
			values[i] = step.Errors
		}
	}
	c, top := f.axes(kind, float64(slices.Max(values)), func(n float64) string { return number(int(n)) })
	c.Bars = f.bars(values, top)
	return c
}

// Spark returns a chart without axes, for a row whose other cells have its values.
func (f figures) Spark(values []int) chart {
	highest := slices.Max(append([]int{0}, values...))
	return chart{Width: len(f.Steps), Bars: f.bars(values, float64(highest)), Label: fmt.Sprintf("At most %s in each %s", number(highest), f.Each())}
}

func (f figures) bars(values []int, top float64) (bars []bar) {
	for i, value := range values {
		if value > 0 {
			height := math.Round(max(2, float64(value)/top*100))
			bars = append(bars, bar{float64(i) + .1, 100 - height, height, f.At(i) + " UTC: " + number(value)})
		}
	}
	return bars
}

// Latency returns a line for each percentile. A line breaks at a step without calls.
func (f figures) Latency() chart {
	highest := 0.0
	for _, step := range f.Steps {
		highest = max(highest, step.P99)
	}
	c, top := f.axes("latency", highest, func(ms float64) string {
		if ms >= 1000 {
			return strconv.FormatFloat(ms/1000, 'g', 3, 64) + " s"
		}
		return strconv.FormatFloat(ms, 'g', 3, 64) + " ms"
	})
	for i, kind := range []string{"p99", "p95", "p50"} {
		var path strings.Builder
		for x, step := range f.Steps {
			y := 100 - [...]float64{step.P99, step.P95, step.P50}[i]/top*100
			if step.Timed > 0 && (x == 0 || f.Steps[x-1].Timed == 0) {
				fmt.Fprintf(&path, "M%d.2 %.1fh.6", x, y)
			} else if step.Timed > 0 {
				fmt.Fprintf(&path, "L%d.5 %.1f", x, y)
			}
		}
		c.Lines = append(c.Lines, line{kind, path.String()})
	}
	return c
}

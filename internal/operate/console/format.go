package console

import (
	"fmt"
	"html/template"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"

	"github.com/mcpgw/mcpgw/internal/operate/clientconfig"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/pages"
)

func functions() template.FuncMap {
	return template.FuncMap{
		"clients": clientconfig.Clients,
		"label":   pages.Label,
		"reveal":  reveal,
		"when": func(t time.Time) string {
			if t.IsZero() {
				return "never"
			}
			return t.UTC().Format("2006-01-02 15:04:05")
		},
		"day": func(t time.Time) string {
			if t.IsZero() {
				return "never"
			}
			return t.UTC().Format(time.DateOnly)
		},
		"amount":  func(n float64) string { return strconv.FormatFloat(math.Round(n*100)/100, 'f', -1, 64) },
		"share":   func(whole, part float64) float64 { return whole * part },
		"ms":      milliseconds,
		"visible": visible,
		"prose":   func(text string) string { return strings.ReplaceAll(text, "`", "") },
		"tone": func(state string) string {
			switch state {
			case "ok", "active", "connected":
				return "good"
			case "failing", "revoked", "refused", "failed":
				return "bad"
			case "lapsed", "expired", "tool_error":
				return "warn"
			}
			return "plain"
		},
	}
}

// visible writes the characters of some JSON that cannot be seen as escapes, which mean the same.
func visible(json string) string {
	var out strings.Builder
	for _, r := range json {
		if unicode.IsPrint(r) || r == '\n' || r == '\t' || r == '\r' {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}

func milliseconds(ms float64) string {
	switch {
	case ms >= 1000:
		return fmt.Sprintf("%.1f s", ms/1000)
	case ms >= 10:
		return fmt.Sprintf("%.0f ms", ms)
	}
	return fmt.Sprintf("%.1f ms", ms)
}

// series is an hour of a server's history, or of all servers' together.
type series []telemetry.Minute

func (s series) plus(other []telemetry.Minute) series {
	if s == nil {
		return append(s, other...)
	}
	for i, m := range other {
		s[i].Calls, s[i].Errors, s[i].TotalMS = s[i].Calls+m.Calls, s[i].Errors+m.Errors, s[i].TotalMS+m.TotalMS
	}
	return s
}

// Sum returns the whole hour as one Minute.
func (s series) Sum() (sum telemetry.Minute) {
	for _, m := range s {
		sum.Calls, sum.Errors, sum.TotalMS = sum.Calls+m.Calls, sum.Errors+m.Errors, sum.TotalMS+m.TotalMS
	}
	return sum
}

// Latency returns the mean time of a request.
func (s series) Latency() string {
	if sum := s.Sum(); sum.Calls > 0 {
		return milliseconds(sum.TotalMS / float64(sum.Calls))
	}
	return "none"
}

// chart is bars for an SVG whose view box is 60 wide and 20 high.
type chart struct {
	Kind  string
	Label string
	Bars  []bar
}

type bar struct {
	X         int
	Y, Height float64
	Title     string
}

// Chart returns the calls, errors or latency of each minute.
func (s series) Chart(kind string) chart {
	values, highest := make([]float64, len(s)), 0.0
	for i, m := range s {
		values[i] = map[string]float64{"calls": float64(m.Calls), "errors": float64(m.Errors), "latency": m.TotalMS / max(1, float64(m.Calls))}[kind]
		highest = max(highest, values[i])
	}
	word := func(value float64) string {
		if kind == "latency" {
			return milliseconds(value)
		}
		return fmt.Sprintf("%.0f %s", value, kind)
	}
	c := chart{Kind: kind, Label: "Each minute of the last hour. The highest is " + word(highest) + "."}
	for i, value := range values {
		if value > 0 {
			height := math.Round(max(1, value/highest*20)*10) / 10
			c.Bars = append(c.Bars, bar{i, 20 - height, height, s[i].Start.Format("15:04") + " UTC: " + word(value)})
		}
	}
	return c
}

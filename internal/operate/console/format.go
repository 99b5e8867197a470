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

	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/clientconfig"
)

func functions() template.FuncMap {
	return template.FuncMap{
		"clients": clientconfig.Clients,
		"written": written,
		"number":  number,
		"keysOf":  func(token string, keys []*admin.Key) keyTable { return keyTable{token, keys} },
		// link trusts a link whose scheme is a client's own.
		"link": func(c clientconfig.Client, t *clientconfig.Target) template.URL {
			return template.URL(c.InstallLink(*t))
		},
		"reveal": reveal,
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
			case "lapsed", "expired", "tool_error", "warning", "suspended":
				return "warn"
			}
			return "plain"
		},
	}
}

// keyTable is a person's keys, with the token for the forms that revoke them.
type keyTable struct {
	Token string
	Keys  []*admin.Key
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

// number writes a count with commas.
func number(n int) string {
	digits := strconv.Itoa(n)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

// written makes a stranger's paragraphs fit to show: cut to length, and with a mark for each character that would hide or reorder text.
func written(text string, most int) string {
	var out strings.Builder
	for _, r := range strings.TrimSpace(text) {
		switch most--; {
		case most < 0:
			return out.String() + "…"
		case r == '\r':
		case unicode.IsGraphic(r) || r == '\n' || r == '\t' || r == zeroWidthJoiner || r == zeroWidthNonJoiner:
			out.WriteRune(r)
		default:
			out.WriteRune(unicode.ReplacementChar)
		}
	}
	return out.String()
}

// Persian, the scripts of India and emoji need these.
const zeroWidthNonJoiner, zeroWidthJoiner = 0x200C, 0x200D

package webhook

import (
	"strings"
	"time"
	"unicode"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/audit"
)

// payload is the shape that Standard Webhooks recommends, with the field that chat tools show.
type payload struct {
	Type      string       `json:"type"`
	Timestamp time.Time    `json:"timestamp"`
	Text      string       `json:"text"`
	Data      *audit.Event `json:"data"`
}

func encode(e *audit.Event) ([]byte, error) {
	return json.Marshal(payload{e.Type, e.Time, text(e), e}, jsontext.AllowInvalidUTF8(true))
}

// text words an event on one line. Its only link is the gateway's own.
func text(e *audit.Event) string {
	line := "mcpgw: " + strings.ReplaceAll(e.Type, "_", " ")
	for _, part := range [][2]string{{": ", e.Target}, {" at ", e.Server}, {" by ", e.Actor}, {" from ", e.Address}, {", ", e.Detail}} {
		if part[1] != "" {
			line += part[0] + "`" + inert(part[1]) + "`"
		}
	}
	if e.Link != "" {
		line += " " + e.Link
	}
	return line
}

// inert swaps each character with which a chat tool starts a mention, a link or markup for one that only looks like it.
// Escapes would not do, since the tools do not agree on any, and some find links even in code.
func inert(value string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case strings.ContainsRune(".。．｡", r): // each of these may part the labels of a host name
			return '․'
		case strings.ContainsRune("@#<>&[]:`\\", r):
			return r - '!' + '！' // its full-width form
		case !unicode.IsPrint(r):
			return unicode.ReplacementChar
		}
		return r
	}, value)
}

package rpc

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Envelope is what the gateway needs to know of a caller's message. ID, Params and Meta point into the body.
type Envelope struct {
	ID      jsontext.Value // nil for a notification
	Method  string         // empty for the answer to a server's request
	Params  jsontext.Value
	Name    string         // params.name
	URI     string         // params.uri
	Meta    jsontext.Value // params._meta
	Version string         // the protocol version in Meta
	// Members is the number of members outside params.arguments, which are those that the gateway may decode.
	Members int
}

// IsRequest reports whether the message expects an answer.
func (e *Envelope) IsRequest() bool { return e.Method != "" && e.ID != nil }

// Arguments returns params.arguments, or nil. It fails if another parser might find others.
func (e *Envelope) Arguments() (arguments jsontext.Value, err error) {
	s, fields := scanner{text: e.Params, room: maxDepth}, guarded{names: []string{"arguments"}}
	read := func(name []byte) error {
		field, err := fields.match(name)
		if err != nil || field == "" {
			return cmp.Or(err, s.skip())
		}
		arguments, err = s.value()
		return err
	}
	if s.peek() != '{' || s.each(read) != nil {
		return nil, errors.New(`"arguments" is repeated, or is spelled in another letter case`)
	}
	return arguments, nil
}

// Scan reads the envelope. It refuses whatever another JSON parser could read differently: a field that policy depends on
// and that is repeated, or is spelled in another letter case. On an error the envelope holds what was read before it.
func (e *Envelope) Scan(body []byte, depth int) error {
	if !utf8.Valid(body) {
		return refusal.Newf(refusal.NotJSON, "Parse error: the body is not UTF-8")
	}
	s := scanner{text: body, room: min(depth, maxDepth)}
	switch err := e.scan(&s); {
	case errors.Is(err, errTooDeep):
		return invalid("the JSON is nested more than %d levels deep", min(depth, maxDepth))
	case errors.Is(err, errSyntax):
		e.ID = nil
		return refusal.Newf(refusal.NotJSON, "Parse error: the body is not valid JSON at byte %d", s.at)
	case errors.Is(err, errMore):
		e.ID = nil
		return refusal.Newf(refusal.NotJSON, "Parse error: the body must be exactly one JSON value")
	default:
		return err
	}
}

var errMore = errors.New("more follows the message")

func invalid(format string, args ...any) error {
	return refusal.New(refusal.BadEnvelope, "Invalid request: "+fmt.Sprintf(format, args...), nil)
}

func (e *Envelope) scan(s *scanner) error {
	if kind := s.peek(); kind == '[' {
		return cmp.Or(s.skip(), invalid("batches are not supported; send one message per request"))
	} else if kind != '{' {
		return cmp.Or(s.skip(), invalid("a message must be a JSON object"))
	}
	answer, inArguments, fields := false, 0, guarded{names: []string{"id", "method", "params", "result", "error"}}
	err := s.each(func(name []byte) error {
		field, err := fields.match(name)
		switch {
		case err != nil:
		case field == "id":
			if e.ID, err = s.value(); err == nil && !strings.ContainsRune(`"0n`, rune(e.ID.Kind())) {
				e.ID, err = nil, invalid("id must be a string or a number")
			}
		case field == "method":
			e.Method, err = s.plainText(field)
		case field == "params" && s.peek() == '{':
			start := s.at
			inArguments, err = e.scanParams(s)
			e.Params = s.text[start:s.at]
		case field == "params":
			e.Params, err = s.value()
		default:
			answer, err = answer || field != "", s.skip()
		}
		return err
	})
	switch e.Members = s.members - inArguments; {
	case err != nil:
		return err
	case !s.atEnd():
		return errMore
	case e.Members > MaxMembers:
		return invalid("a message has at most %d members outside a tool's arguments", MaxMembers)
	}
	return e.check(answer)
}

func (e *Envelope) check(answer bool) error {
	if (e.Method != "") == answer {
		return invalid("a message needs either a method, or a result or error")
	}
	for _, method := range [...]string{ToolsCall, ToolsList} {
		if e.Method != method && strings.EqualFold(strings.TrimSpace(e.Method), method) {
			return invalid("the method must be spelled %s", method)
		}
	}
	if e.Method == ToolsCall && (e.Name == "" || e.Name != strings.TrimSpace(e.Name)) {
		return invalid("tools/call needs params.name, with no space around it")
	}
	return nil
}

// scanParams also returns how many members the arguments have.
func (e *Envelope) scanParams(s *scanner) (inArguments int, err error) {
	fields := guarded{names: []string{"name", "uri", "_meta"}}
	err = s.each(func(name []byte) error {
		field, err := fields.match(name)
		switch kind, start, before := s.peek(), s.at, s.members; {
		case err != nil:
		case field == "name" && kind == '"':
			e.Name, err = s.plainText(field)
		case field == "uri" && kind == '"':
			e.URI, err = s.plainText(field)
		case field == "_meta" && kind == '{':
			err = e.scanMeta(s)
			e.Meta = s.text[start:s.at]
		default:
			if err = s.skip(); string(unquote(name)) == "arguments" {
				inArguments = s.members - before
			}
		}
		return err
	})
	return inArguments, err
}

func (e *Envelope) scanMeta(s *scanner) error {
	fields := guarded{names: []string{MetaVersion}}
	return s.each(func(name []byte) error {
		field, err := fields.match(name)
		if err != nil || field == "" || s.peek() != '"' {
			return cmp.Or(err, s.skip())
		}
		e.Version, err = s.plainText("the protocol version")
		return err
	})
}

// guarded is the fields of one object that policy depends on.
type guarded struct {
	names []string
	seen  uint
}

// match returns the field that a quoted name stands for, or "" if it is none of them.
func (g *guarded) match(quoted []byte) (string, error) {
	name := quoted[1 : len(quoted)-1]
	if bytes.IndexByte(name, '\\') >= 0 {
		name, _ = jsontext.AppendUnquote(nil, quoted)
		if bytes.ContainsAny(name, "\x00\ufffd") { // some parsers cut a name at NUL or drop a lone surrogate
			return "", invalid("a field name holds NUL or a lone surrogate")
		}
	}
	for i, field := range g.names {
		if !foldsTo(name, field) {
			continue
		}
		if string(name) != field || g.seen&(1<<i) != 0 {
			return "", invalid("%q is repeated, or is spelled in another letter case", field)
		}
		g.seen |= 1 << i
		return field, nil
	}
	return "", nil
}

// foldsTo also counts the Turkish dotted and dotless i, which some runtimes map to an ASCII i and Unicode folding does not.
func foldsTo(name []byte, field string) bool {
	if len(name) > len(field) && len(name) <= 2*len(field) && bytes.IndexByte(name, "ı"[0]) >= 0 { // both letters start with this byte
		name = bytes.ReplaceAll(bytes.ReplaceAll(name, []byte("ı"), []byte("i")), []byte("İ"), []byte("i"))
	}
	return bytes.EqualFold(name, []byte(field))
}

func (s *scanner) plainText(field string) (string, error) {
	quoted, err := s.value()
	if err != nil {
		return "", err
	}
	var scratch [64]byte
	text, err := jsontext.AppendUnquote(scratch[:0], quoted)
	if err != nil || bytes.ContainsFunc(text, unicode.IsControl) {
		return "", invalid("%s must be a string without control characters", field)
	}
	return string(text), nil
}

// CheckHeaders refuses mirrored headers that disagree with the body. Whether they are required is the upstream's to say.
func (e *Envelope) CheckHeaders(h http.Header) error {
	mismatch := func(header, want string) error {
		values := h[header]
		if len(values) == 0 || len(values) == 1 && (values[0] == want && header != HeaderName || header == HeaderName && decodeHeader(values[0]) == want) {
			return nil
		}
		return refusal.Newf(refusal.HeaderMismatch, "Header mismatch: %s does not match the body", header)
	}
	if err := mismatch(HeaderMethod, e.Method); err != nil {
		return err
	}
	if e.Version != "" {
		if err := mismatch(HeaderVersion, e.Version); err != nil {
			return err
		}
	}
	switch e.Method {
	case ToolsCall, PromptsGet:
		return mismatch(HeaderName, e.Name)
	case ResourcesRead:
		return mismatch(HeaderName, e.URI)
	}
	return nil
}

const base64Prefix, base64Suffix = "=?base64?", "?="

func decodeHeader(value string) string {
	inner, prefixed := strings.CutPrefix(value, base64Prefix)
	inner, suffixed := strings.CutSuffix(inner, base64Suffix)
	if !prefixed || !suffixed {
		return value
	}
	decoded, err := base64.StdEncoding.DecodeString(inner)
	if err != nil {
		return "\x00" // equals no name, since names have no control characters
	}
	return string(decoded)
}

// EncodeHeader spells a value for Mcp-Name or an Mcp-Param header.
func EncodeHeader(value string) string {
	if value == strings.TrimSpace(value) && !strings.HasPrefix(value, base64Prefix) &&
		!strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
		return value
	}
	return base64Prefix + base64.StdEncoding.EncodeToString([]byte(value)) + base64Suffix
}

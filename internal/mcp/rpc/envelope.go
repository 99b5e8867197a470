package rpc

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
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
	// Members is at least the number of members outside params.arguments, which are those that the gateway may decode.
	Members int
}

// IsRequest reports whether the message expects an answer.
func (e *Envelope) IsRequest() bool { return e.Method != "" && e.ID != nil }

// Arguments returns params.arguments, or nil. It fails if another parser might find others.
func (e *Envelope) Arguments() (arguments jsontext.Value, err error) {
	s := newScanner(e.Params)
	defer s.release()
	err = s.object([]string{"arguments"}, func(string) (err error) {
		arguments, err = s.value()
		return err
	})
	if err != nil {
		return nil, errors.New(`"arguments" is repeated, or is spelled in another letter case`)
	}
	return arguments, nil
}

type scanner struct {
	decoder jsontext.Decoder
	source  bytes.Buffer
	body    []byte
	// These are the offsets of params.arguments.
	argumentsAt, argumentsEnd int64
}

// scanners is a pool, and holds no state between uses.
var scanners = sync.Pool{New: func() any { return new(scanner) }}

func newScanner(body []byte) *scanner {
	s := scanners.Get().(*scanner)
	s.body, s.source, s.argumentsAt, s.argumentsEnd = body, *bytes.NewBuffer(body), 0, 0
	// Inside arguments and results, repeated names and the lone surrogates that JavaScript writes are the receiver's business.
	s.decoder.Reset(&s.source, jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	return s
}

func (s *scanner) release() {
	s.body, s.source = nil, bytes.Buffer{}
	s.decoder.Reset(&s.source)
	scanners.Put(s)
}

// Scan reads the envelope. It refuses whatever another JSON parser could read differently: a field that policy depends on
// and that is repeated, or is spelled in another letter case. On an error the envelope holds what was read before it.
func (e *Envelope) Scan(body []byte, maxDepth int) error {
	if !utf8.Valid(body) {
		return refusal.Newf(refusal.NotJSON, "Parse error: the body is not UTF-8")
	}
	if deeperThan(body, maxDepth) {
		return refusal.Newf(refusal.BadEnvelope, "Invalid request: the JSON is nested more than %d levels deep", maxDepth)
	}
	s := newScanner(body)
	err := s.message(e)
	s.release()
	if _, refused := errors.AsType[*refusal.Refusal](err); err == nil || refused {
		return err
	}
	e.ID = nil
	// The decoder's own message quotes the body, which must stay out of the log.
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return refusal.Newf(refusal.NotJSON, "Parse error: the body is not valid JSON at byte %d", syntax.ByteOffset)
	}
	return refusal.Newf(refusal.NotJSON, "Parse error: the body must be exactly one JSON value")
}

func invalid(format string, args ...any) error {
	return refusal.New(refusal.BadEnvelope, "Invalid request: "+fmt.Sprintf(format, args...), nil)
}

func (s *scanner) message(e *Envelope) error {
	if kind := s.decoder.PeekKind(); kind != '{' {
		if err := s.decoder.SkipValue(); err != nil {
			return err
		}
		if kind == '[' {
			return invalid("batches are not supported; send one message per request")
		}
		return invalid("a message must be a JSON object")
	}
	answer := false
	err := s.object([]string{"id", "method", "params", "result", "error"}, func(field string) (err error) {
		switch field {
		case "id":
			if e.ID, err = s.value(); err == nil && !strings.ContainsRune(`"0n`, rune(e.ID.Kind())) {
				e.ID, err = nil, invalid("id must be a string or a number")
			}
		case "method":
			e.Method, err = s.text(field)
		case "params":
			start := s.decoder.InputOffset()
			err = s.params(e)
			e.Params = bytes.TrimLeft(s.body[start:s.decoder.InputOffset()], ": \t\r\n")
		default:
			answer, err = true, s.decoder.SkipValue()
		}
		return err
	})
	if err != nil {
		return err
	}
	if _, err := s.decoder.ReadToken(); !errors.Is(err, io.EOF) {
		return errors.New("more follows the message")
	}
	if e.Members = countMembers(s.body[:s.argumentsAt]) + countMembers(s.body[s.argumentsEnd:]); e.Members > MaxMembers {
		return invalid("a message has at most %d members outside a tool's arguments", MaxMembers)
	}
	return e.check(answer)
}

func (e *Envelope) check(answer bool) error {
	if (e.Method != "") == answer {
		return invalid("a message needs either a method, or a result or error")
	}
	for _, guarded := range [...]string{ToolsCall, ToolsList} {
		if e.Method != guarded && strings.EqualFold(strings.TrimSpace(e.Method), guarded) {
			return invalid("the method must be spelled %s", guarded)
		}
	}
	if e.Method == ToolsCall && (e.Name == "" || e.Name != strings.TrimSpace(e.Name)) {
		return invalid("tools/call needs params.name, with no space around it")
	}
	return nil
}

func (s *scanner) params(e *Envelope) error {
	if s.decoder.PeekKind() != '{' {
		return s.decoder.SkipValue()
	}
	return s.object([]string{"name", "uri", "_meta"}, func(field string) (err error) {
		switch kind := s.decoder.PeekKind(); {
		case field == "name" && kind == '"':
			e.Name, err = s.text(field)
		case field == "uri" && kind == '"':
			e.URI, err = s.text(field)
		case field == "_meta" && kind == '{':
			start := s.decoder.InputOffset()
			err = s.object([]string{MetaVersion}, func(string) (err error) {
				if s.decoder.PeekKind() != '"' {
					return s.decoder.SkipValue()
				}
				e.Version, err = s.text("the protocol version")
				return err
			})
			e.Meta = bytes.TrimLeft(s.body[start:s.decoder.InputOffset()], ": \t\r\n")
		default:
			err = s.decoder.SkipValue()
		}
		return err
	})
}

// object reads an object, and lets read consume the value of each of the fields.
func (s *scanner) object(fields []string, read func(field string) error) error {
	if _, err := s.decoder.ReadToken(); err != nil {
		return err
	}
	var seen uint
next:
	for s.decoder.PeekKind() != '}' {
		quoted, err := s.decoder.ReadValue()
		if err != nil {
			return err
		}
		name := quoted[1 : len(quoted)-1]
		if bytes.IndexByte(name, '\\') >= 0 {
			name, _ = jsontext.AppendUnquote(nil, quoted)
			if bytes.ContainsAny(name, "\x00\ufffd") { // some parsers cut a name at NUL or drop a lone surrogate
				return invalid("a field name holds NUL or a lone surrogate")
			}
		}
		for i, field := range fields {
			if !foldsTo(name, field) {
				continue
			}
			if string(name) != field || seen&(1<<i) != 0 {
				return invalid("%q is repeated, or is spelled in another letter case", field)
			}
			seen |= 1 << i
			if err := read(field); err != nil {
				return err
			}
			continue next
		}
		start, isArguments := s.decoder.InputOffset(), string(name) == "arguments" && s.decoder.StackDepth() == 2
		if err := s.decoder.SkipValue(); err != nil {
			return err
		} else if isArguments {
			s.argumentsAt, s.argumentsEnd = start, s.decoder.InputOffset()
		}
	}
	_, err := s.decoder.ReadToken()
	return err
}

// foldsTo also counts the Turkish dotted and dotless i, which some runtimes map to an ASCII i and Unicode folding does not.
func foldsTo(name []byte, field string) bool {
	if len(name) > len(field) && len(name) <= 2*len(field) && bytes.IndexByte(name, "ı"[0]) >= 0 { // both letters start with this byte
		name = bytes.ReplaceAll(bytes.ReplaceAll(name, []byte("ı"), []byte("i")), []byte("İ"), []byte("i"))
	}
	return bytes.EqualFold(name, []byte(field))
}

// value returns the next value as a part of the body.
func (s *scanner) value() (jsontext.Value, error) {
	v, err := s.decoder.ReadValue()
	end := int(s.decoder.InputOffset())
	if err != nil {
		return nil, err
	}
	return s.body[end-len(v) : end : end], nil
}

func (s *scanner) text(field string) (string, error) {
	quoted, err := s.decoder.ReadValue()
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

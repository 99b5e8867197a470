package rpc

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
)

// maxParsedDepth is far below what the encoder takes, so that any part of a parsed message can be put inside another.
const maxParsedDepth = 2000

// maxTopMembers bounds params and a result, which stay decoded for as long as their message is kept.
const maxTopMembers = 256

// JSON-RPC and MCP error codes.
const (
	CodeMethodNotFound     = -32601
	CodeInvalidParams      = -32602
	CodeInternal           = -32603
	CodeResourceNotFound   = -32002 // in the legacy era
	CodeHeaderMismatch     = -32020
	CodeMissingCapability  = -32021
	CodeUnsupportedVersion = -32022
)

// Message is a request, a notification or a response. Its raw values point into what was parsed.
type Message struct {
	ID     jsontext.Value
	Method string
	Params Object
	Result Object
	Error  *Error
	// Unmarked is set by Parse if the message does not say "jsonrpc": "2.0".
	Unmarked bool
	// Length is set by Parse to that of what it read, which any part of the message keeps in memory.
	Length int
	// Unread is set by Parse if the message has a result that is not in Result.
	Unread bool
}

// Error is a JSON-RPC error.
type Error struct {
	Code    int            `json:"code"`
	Message string         `json:"message"`
	Data    jsontext.Value `json:"data,omitzero"`
}

func (e *Error) Error() string { return fmt.Sprintf("JSON-RPC error %d: %.200s", e.Code, e.Message) }

// Errorf returns an error for the other side.
func Errorf(code int, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// HasCode reports whether err is a JSON-RPC error with the code.
func HasCode(err error, code int) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Code == code
}

var errNoMessage = errors.New("not a JSON-RPC message")

// Parse reads one message, without copying it. Its error never quotes the data.
// An answer of the wrong shape is still an answer, so that its request does not wait for another.
func Parse(data []byte) (*Message, error) {
	m := &Message{Unmarked: true, Length: len(data)}
	var params, result, failure []byte
	if !members(data, maxParsedDepth, func(name, value []byte, _ int) {
		if string(value) == "null" {
			value = nil
		}
		switch string(name) {
		case "jsonrpc":
			m.Unmarked = string(value) != `"2.0"`
		case "id":
			m.ID = value
		case "method":
			m.Method = text(value)
		case "params":
			params = value
		case "error":
			failure = value
		case "result":
			if result = value; value == nil || string(value) == "[]" { // the second is how PHP writes an empty object
				result = []byte("{}")
			}
		}
	}) {
		return nil, errNoMessage
	}
	m.Params, m.Result = parseObject(params, maxTopMembers), parseObject(result, maxTopMembers)
	switch m.Unread = m.Result == nil && jsontext.Value(result).Kind() == '{'; {
	case params != nil && m.Params == nil, m.Method == "" && result == nil && failure == nil:
		return nil, errNoMessage
	case failure != nil:
		e := ParseObject(failure)
		m.Error = &Error{cmp.Or(As[int](e["code"]), CodeInternal), cmp.Or(beginning(e["message"]), beginning(failure), "Unknown error"), e["data"]}
		if len(m.Result) == 0 {
			m.Result = nil
		}
	case m.Method == "" && m.Unread:
		m.Error = Errorf(CodeInternal, "The result has more than %d members", maxTopMembers)
	case m.Method == "" && m.Result == nil:
		m.Error = Errorf(CodeInternal, "The result is not a JSON object")
	}
	return m, nil
}

// beginning returns a string, or its start if it is long.
func beginning(value []byte) string {
	return string(unquote(value[:min(len(value), maxText/4)]))
}

// Bytes returns the message as one line of JSON.
func (m *Message) Bytes() []byte {
	return m.bytes(m.Params.Size() + m.Result.Size())
}

func (m *Message) bytes(size int) []byte {
	b := append(make([]byte, 0, 64+len(m.ID)+len(m.Method)+size), `{"jsonrpc":"2.0"`...)
	if m.ID != nil {
		b = append(append(b, `,"id":`...), m.ID...)
	} else if m.Method == "" {
		b = append(b, `,"id":null`...)
	}
	if m.Method != "" {
		b = AppendQuote(append(b, `,"method":`...), m.Method)
	}
	if m.Params != nil {
		b = m.Params.append(append(b, `,"params":`...))
	}
	if m.Result != nil {
		b = m.Result.append(append(b, `,"result":`...))
	}
	if m.Error != nil {
		b = Object{"code": Raw(m.Error.Code), "message": Quote(m.Error.Message)}.append(append(b, `,"error":`...))
		if len(m.Error.Data) > 0 {
			b = append(append(append(slices.Grow(b[:len(b)-1], len(m.Error.Data)+16), `,"data":`...), m.Error.Data...), '}')
		}
	}
	// In valid JSON a line can end only between tokens.
	for _, ending := range []byte("\n\r") {
		for rest, i := b, bytes.IndexByte(b, ending); i >= 0; i = bytes.IndexByte(rest, ending) {
			rest[i], rest = ' ', rest[i+1:]
		}
	}
	return append(b, '}')
}

// Parts is Bytes in pieces, which spares a result the copy of a long member that is on one line.
func (m *Message) Parts() [][]byte {
	size := m.Result.Size()
	if m.Error == nil && size > longMember {
		parts := m.Result.Parts()
		if !slices.ContainsFunc(parts, func(part []byte) bool { return bytes.IndexByte(part, '\n') >= 0 || bytes.IndexByte(part, '\r') >= 0 }) {
			head := (&Message{ID: m.ID, Result: Object{}}).Bytes()
			parts[0] = append(head[:len(head)-len("{}}")], parts[0]...)
			return append(parts, []byte("}"))
		}
	}
	return [][]byte{m.bytes(size + m.Params.Size())}
}

// Answer returns a response as a result or an error.
func (m *Message) Answer() (Object, error) {
	if m.Error != nil {
		return nil, m.Error
	}
	return m.Result, nil
}

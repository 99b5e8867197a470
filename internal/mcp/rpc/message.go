package rpc

import (
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// maxParsedDepth is far below what the encoder takes, so that any part of a parsed message can be put inside another.
const maxParsedDepth = 2000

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

// Message is a request, a notification or a response.
type Message struct {
	ID     jsontext.Value `json:"id,omitzero"`
	Method string         `json:"method,omitempty"`
	Params Object         `json:"params,omitzero"`
	Result Object         `json:"result,omitzero"`
	Error  *Error         `json:"error,omitzero"`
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

// lenient lets through what JavaScript writes when it cuts a string inside a surrogate pair.
func lenient() json.Options {
	return json.JoinOptions(jsontext.AllowInvalidUTF8(true), jsontext.AllowDuplicateNames(true), json.Deterministic(true))
}

// Parse reads one message. Its error never quotes the data.
func Parse(data []byte) (*Message, error) {
	m := &Message{}
	if deeperThan(data, maxParsedDepth) || json.Unmarshal(data, m, lenient()) != nil || m.Method == "" && m.Result == nil && m.Error == nil {
		return nil, errors.New("not a JSON-RPC message")
	}
	if m.ID.Kind() == 'n' {
		m.ID = nil
	}
	return m, nil
}

// Bytes returns the message as one line of JSON.
func (m *Message) Bytes() []byte {
	wire := struct {
		Version string `json:"jsonrpc"`
		Message
	}{"2.0", *m}
	if m.Method == "" && m.ID == nil {
		wire.ID = jsontext.Value("null")
	}
	return Raw(wire)
}

// Object is a JSON object whose members stay raw.
type Object map[string]jsontext.Value

// Raw encodes a value that is known to be encodable: strings, numbers, Objects, and structs and slices of these.
func Raw[T any](value T) jsontext.Value {
	data, err := json.Marshal(value, lenient())
	if err != nil {
		panic(fmt.Sprintf("rpc: cannot encode a %T", value))
	}
	return data
}

// As decodes raw, or returns the zero value if it is absent or of another type.
func As[T any](raw jsontext.Value) T {
	var value, zero T
	if len(raw) == 0 || json.Unmarshal(raw, &value, lenient()) != nil {
		return zero
	}
	return value
}

// String returns a member that is a string, or "".
func (o Object) String(name string) string { return As[string](o[name]) }

// Object returns a member that is an object, or nil.
func (o Object) Object(name string) Object { return As[Object](o[name]) }

// With returns a copy of o that has the member or, if value is nil, lacks it.
func (o Object) With(name string, value jsontext.Value) Object {
	changed := make(Object, len(o)+1)
	for k, v := range o {
		changed[k] = v
	}
	if changed[name] = value; value == nil {
		delete(changed, name)
	}
	return changed
}

// WithMeta is With for a member of _meta.
func (o Object) WithMeta(name string, value jsontext.Value) Object {
	if meta := o.Object("_meta").With(name, value); len(meta) > 0 {
		return o.With("_meta", Raw(meta))
	}
	return o.With("_meta", nil)
}

package telemetry

import (
	"bytes"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// MaxPayload is how much is kept of a call's arguments, and of its result.
const MaxPayload = 64 << 10

// Payload is a call's arguments, and the result or error that the client was sent. Each is JSON, as text, since it may be cut.
type Payload struct {
	Arguments    string `json:"arguments,omitempty"`
	ArgumentsCut bool   `json:"arguments_cut,omitzero"`
	Result       string `json:"result,omitempty"`
	ResultCut    bool   `json:"result_cut,omitzero"`
}

// KeepPayload copies the arguments out of the envelope, and has the result kept as it is written.
func (x *Exchange) KeepPayload() {
	x.payload, x.reply.message.keeps = &Payload{}, true
	x.payload.Arguments, x.payload.ArgumentsCut = cut(argumentsIn(x.Envelope.Params))
}

// Payload returns nil unless KeepPayload was called.
func (x *Exchange) Payload() *Payload {
	if m := &x.reply.message; x.payload != nil {
		x.payload.Result, x.payload.ResultCut = cut(bytes.TrimSpace(m.kept))
		x.payload.ResultCut = x.payload.ResultCut || m.overflowed || x.reply.answer == "" && len(m.kept) > 0
	}
	return x.payload
}

func cut(value []byte) (text string, wasCut bool) {
	return strings.ToValidUTF8(string(value[:min(len(value), MaxPayload)]), ""), len(value) > MaxPayload
}

// argumentsIn returns the value of arguments. If servers could differ on which that is, because the name is repeated or is
// in another letter case, it returns all of params, so that a caller cannot have one value logged and another used.
func argumentsIn(params []byte) (arguments []byte) {
	in := jsontext.NewDecoder(bytes.NewBuffer(params), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	_, err := in.ReadToken()
	for err == nil && in.PeekKind() == '"' {
		token, _ := in.ReadToken() // the next read repeats an error
		name := token.String()
		var value jsontext.Value
		if value, err = in.ReadValue(); !strings.EqualFold(name, "arguments") {
			continue
		} else if name != "arguments" || arguments != nil {
			return params
		}
		end := int(in.InputOffset())
		arguments = params[end-len(value) : end]
	}
	if err != nil {
		return params
	}
	return arguments
}

package telemetry

import (
	"bytes"
	"net/http"
	"strings"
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
	arguments, err := x.Envelope.Arguments()
	if err != nil { // servers could differ on which they are, and a caller must not have one value logged and another used
		arguments = x.Envelope.Params
	}
	x.payload.Arguments, x.payload.ArgumentsCut = cut(arguments)
}

// Payload returns nil unless KeepPayload was called. The gateway's own HTTP errors are no result, and the call has their words.
func (x *Exchange) Payload() *Payload {
	if m := &x.reply.message; x.payload != nil && (x.Refusal == nil || x.status == http.StatusOK) {
		x.payload.Result, x.payload.ResultCut = cut(bytes.TrimSpace(m.kept))
		x.payload.ResultCut = x.payload.ResultCut || m.overflowed || x.reply.answer == "" && len(m.kept) > 0
	}
	return x.payload
}

func cut(value []byte) (text string, wasCut bool) {
	return strings.ToValidUTF8(string(value[:min(len(value), MaxPayload)]), ""), len(value) > MaxPayload
}

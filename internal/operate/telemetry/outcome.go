package telemetry

import (
	"bytes"
	"net/http"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Outcome is how a request ended.
type Outcome string

// The outcomes.
const (
	OK        Outcome = "ok"
	ToolError Outcome = "tool_error" // the result has isError
	Refused   Outcome = "refused"    // by the gateway
	Failed    Outcome = "failed"     // a fault of the gateway or the server, a JSON-RPC error, or no answer
)

// Outcomes lists every outcome.
func Outcomes() []Outcome { return []Outcome{OK, ToolError, Refused, Failed} }

// outcome also returns a sentence about a failure for which there is no refusal. It never quotes the server, which may quote the arguments.
func (x *Exchange) outcome() (Outcome, string) {
	switch asks := x.Envelope.IsRequest() && !x.Listens; {
	case x.Refusal != nil && x.Refusal.Reason.Kind().Status >= http.StatusInternalServerError:
		return Failed, ""
	case x.Refusal != nil:
		return Refused, ""
	case x.reply.answer == Failed && x.status == http.StatusOK:
		return Failed, "The answer is a JSON-RPC error"
	case x.status == statusClientGone:
		return Failed, "The client left before the answer"
	case x.status == http.StatusMethodNotAllowed && x.Request.Method != http.MethodPost: // MCP's way to say that there is no stream or session
		return OK, ""
	case x.status >= http.StatusMultipleChoices:
		return Failed, "The answer is an HTTP error"
	case !asks:
		return OK, ""
	case x.reply.answer == "":
		return Failed, "The reply ended without an answer"
	}
	return x.reply.answer, ""
}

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
	x.payload.Arguments, x.payload.ArgumentsCut = cut(rpc.ParseObject(x.Envelope.Params)["arguments"])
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

package telemetry

import "net/http"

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

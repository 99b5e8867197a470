// Package refusal describes a request that the gateway will not serve. A Refusal keeps what the caller is told apart
// from what the log is told, and Write is the one place that turns it into a response.
package refusal

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// RequestIDHeader carries the id that ties a response to its log line.
const RequestIDHeader = "X-Request-Id"

// Refusal is an error with a response.
type Refusal struct {
	Reason      Reason
	Description string // for the caller
	Cause       error  // for the log; may be nil
	RetryAfter  time.Duration
}

// New returns a refusal. description is a sentence for the caller, and cause may be nil.
func New(reason Reason, description string, cause error) *Refusal {
	return &Refusal{Reason: reason, Description: description, Cause: cause}
}

// Newf returns a refusal whose description tells the whole cause.
func Newf(reason Reason, format string, args ...any) *Refusal {
	return New(reason, fmt.Sprintf(format, args...), nil)
}

// Store is the refusal for a store that failed.
func Store(cause error) *Refusal {
	return New(StoreUnavailable, "The gateway's store is unavailable", cause).After(2 * time.Second)
}

// NoServer is the refusal for a name that is not a server's.
func NoServer(name string) *Refusal { return Newf(NotFound, "There is no server named %.64q", name) }

// After tells the caller when to try again.
func (r *Refusal) After(wait time.Duration) *Refusal {
	r.RetryAfter = wait
	return r
}

func (r *Refusal) Error() string {
	if r.Cause == nil {
		return r.Description
	}
	return r.Description + ": " + r.Cause.Error()
}

func (r *Refusal) Unwrap() error { return r.Cause }

// From returns the refusal in err. Any other error is the gateway's own fault, and the caller is told nothing of it.
func From(err error) *Refusal {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return r
	}
	return New(Internal, "The gateway failed to handle the request", err)
}

// Is reports whether err is a refusal for this reason.
func Is(err error, reason Reason) bool {
	r, ok := errors.AsType[*Refusal](err)
	return ok && r.Reason == reason
}

// Recorder is a ResponseWriter that wants to know why its request was refused, for the log.
type Recorder interface{ Refused(*Refusal) }

// Record passes r to w, if w is a Recorder.
func Record(w http.ResponseWriter, r *Refusal) {
	if recorder, ok := w.(Recorder); ok {
		recorder.Refused(r)
	}
}

// Begin is Record for a refusal that is about to be the response, whose Retry-After it sets.
func Begin(w http.ResponseWriter, r *Refusal) {
	if Record(w, r); r.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(r.RetryAfter.Seconds()))))
	}
}

// Body is the JSON of a refusal.
type Body struct {
	Error       string `json:"error"`
	Description string `json:"error_description"`
	RequestID   string `json:"request_id"`
}

// Write sends err as the response. id is that of the JSON-RPC request, if one was read.
func Write(w http.ResponseWriter, err error, id jsontext.Value) {
	r := From(err)
	Begin(w, r)
	kind := r.Reason.Kind()
	var body []byte
	if kind.RPCCode != 0 {
		body = r.RPC(id)
	} else {
		body, _ = json.Marshal(Body{kind.Code, r.Description, w.Header().Get(RequestIDHeader)}, jsontext.AllowInvalidUTF8(true))
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(kind.Status)
	_, _ = w.Write(append(body, '\n'))
}

// RPCCode returns the code of the JSON-RPC error that stands for the refusal.
func (r *Refusal) RPCCode() int {
	if code := r.Reason.Kind().RPCCode; code != 0 {
		return code
	}
	return -32603
}

// RPC returns the refusal as a JSON-RPC error.
func (r *Refusal) RPC(id jsontext.Value) []byte {
	if len(id) == 0 {
		id = jsontext.Value("null")
	}
	message, _ := jsontext.AppendQuote(nil, r.Description)
	return fmt.Appendf(nil, `{"jsonrpc":"2.0","id":%s,"error":{"code":%d,"message":%s}}`, id, r.RPCCode(), message)
}

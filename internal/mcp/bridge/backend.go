package bridge

import (
	"context"
	"net/http"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/version"
)

const (
	progress      = "notifications/progress"
	logMessage    = "notifications/message"
	cancelled     = "notifications/cancelled"
	rootsChanged  = "notifications/roots/list_changed"
	inputRequired = "input_required"
	elicit        = "elicitation/create"
	listRoots     = "roots/list"

	// Listening is the notification with which a Backend says that no change can be missed any more.
	Listening = "notifications/subscriptions/acknowledged"
	// TasksExtension is how the modern era has tasks.
	TasksExtension = "io.modelcontextprotocol/tasks"
	// Private is a member that is added to the result of an inquiry, if other sessions might be answered otherwise.
	Private = "mcpgw/private"
)

// Request is a request that has passed every check. Params lacks the keys of _meta that describe the client.
type Request struct {
	Caller *caller.Caller `json:"-"`
	Header http.Header    // the caller's, from which some are forwarded
	Route  string         // the server in the URL, or config.AllServers
	Client Client
	// Session names the client's session, if the gateway serves one.
	Session string
	// Borrowed marks a request within a session of the upstream's own, which the gateway answers only for the moment.
	Borrowed bool
	// Inquiry marks a request of the gateway's own making, for which no client waits.
	Inquiry bool
	Method  string
	Params  rpc.Object `json:"-"`
	// Timeout is the longest silence, and Heard, if set, is called at each sign of life from the server.
	Timeout time.Duration `json:"-"`
	Heard   func()        `json:"-"`
}

// For returns a request of the same client for another method.
func (r *Request) For(method string, params rpc.Object) *Request {
	other := *r
	other.Method, other.Params = method, params
	return &other
}

// Inquire is For, for a request of the gateway's own.
func (r *Request) Inquire(method string, params rpc.Object) *Request {
	other := r.For(method, params)
	other.Inquiry, other.Heard = true, nil
	return other
}

func (r *Request) heard() {
	if r.Heard != nil {
		r.Heard()
	}
}

// Sink takes the notifications and questions for a client, from any goroutine. It reports false if they cannot reach one.
type Sink func(m *rpc.Message) bool

// Deaf is the Sink of a request that no client follows.
func Deaf(*rpc.Message) bool { return false }

// Backend is a server. An error is either an *rpc.Error, which is the server's answer, or a refusal.
// Two methods stand for the same thing in both eras: see Describe and Listen.
type Backend func(ctx context.Context, r *Request, out Sink) (rpc.Object, error)

// Describe returns what the server says of itself, in the form of the result of initialize.
func (b Backend) Describe(ctx context.Context, r *Request) (rpc.Object, error) {
	return b(ctx, r.For(rpc.Discover, nil), Deaf)
}

// Listen sends Listening, and then what belongs to no request, until ctx ends or the server goes away.
func (b Backend) Listen(ctx context.Context, r *Request, filter Filter, out Sink) error {
	_, err := b(ctx, r.For(rpc.Listen, rpc.Object{"notifications": rpc.Raw(filter)}), out)
	return err
}

// Failing returns a backend that answers everything with err.
func Failing(err error) Backend {
	return func(context.Context, *Request, Sink) (rpc.Object, error) { return nil, err }
}

// NoMethod is the answer to a method that is not offered.
func NoMethod() error { return rpc.Errorf(rpc.CodeMethodNotFound, "Method not found") }

// GatewayInfo names the gateway where it speaks as a client or a server.
func GatewayInfo() rpc.Object {
	return rpc.Object{"name": rpc.Raw("mcpgw"), "version": rpc.Raw(version.String())}
}

// TextResult returns a tool result that holds one text.
func TextResult(text string, isError bool) rpc.Object {
	return rpc.Object{"content": rpc.Raw([]map[string]string{{"type": "text", "text": text}}), "isError": rpc.Raw(isError)}
}

// Changeable is the capabilities of a server that the gateway stands in for, whose real features are known only later.
func Changeable() rpc.Object {
	return rpc.ParseObject([]byte(
		`{"tools":{"listChanged":true},"prompts":{"listChanged":true},"resources":{"listChanged":true,"subscribe":true},"logging":{},"completions":{}}`))
}

// Sleep reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

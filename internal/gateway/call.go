package gateway

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/limits"
	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// call is one MCP request on its way through. Each step fills in the fields that the next ones need.
type call struct {
	snap      *snapshot
	request   *http.Request
	visit     *httpapi.Visit
	workspace string // in the URL, if any
	slug      string
	resource  string // what an access token must have been issued for
	inquiry   bool   // the gateway itself asks, in the caller's name, which tools the server has
	// refused is set for a subcall, and gets the refusal that ends it before its response has started.
	refused    chan<- *refusal.Refusal
	handedOver bool // by another replica

	// Set by admit.
	server   *server
	caller   *caller.Caller
	session  relay.Session
	tools    policy.Tools
	metadata map[string]string
	timeout  time.Duration

	// Set by read.
	body     []byte
	envelope rpc.Envelope

	// Set by classify.
	forConnect bool   // it calls the gateway's connect tool
	resumesAt  string // the replica at which a bridged call waits for the input that this one brings

	unconnected bool // the user has no connection, so the call gets a link in place of a result
	translated  bool // the bridge made the response
	bill        *limits.Bill
	unpaidBytes int64 // of the request
	writer      relay.Writer
	watch       watch
	began       time.Time
	span        *telemetry.Span // nil unless traces are on
}

// serveCall is the path of every MCP request, whatever its route, protocol revision or transport.
func (g *Gateway) serveCall(w http.ResponseWriter, c *call) {
	ctx, cancel := context.WithCancelCause(c.request.Context())
	defer cancel(nil)
	c.writer.W = w
	if err := g.run(ctx, cancel, c); err != nil {
		c.fail(ctx, err)
	}
}

func (g *Gateway) run(ctx context.Context, cancel context.CancelCauseFunc, c *call) error {
	// Who is calling, and may they use this server?
	if err := g.admit(ctx, c); err != nil {
		return err
	}
	// From here on, a revocation, a kill switch or a reload can end the call.
	if err := g.register(c, cancel); err != nil {
		return err
	}
	defer g.calls.remove(c)

	// What do they want, and may they have it?
	if err := g.read(ctx, c); err != nil {
		return err
	}
	if g.tracer != nil {
		ctx, c.span = g.tracer.Start(ctx, c.request, &c.envelope, c.began)
	}
	g.classify(ctx, c)
	silence := c.watchSilence(cancel)
	defer silence.Stop()
	// In a fleet, the rest is up to the replica that has the caller's process or waiting request, if there is one.
	if resp, err := g.elsewhere(ctx, c); err != nil {
		return err
	} else if resp != nil {
		defer resp.Body.Close()
		return c.relay(ctx, resp, silence)
	}
	if err := g.allowTool(ctx, c); err != nil {
		return err
	}
	if err := g.charge(ctx, c); err != nil {
		return err
	}
	defer g.settle(ctx, c)

	// Send the caller's bytes on with the server's own credential, and relay the reply.
	resp, err := g.send(ctx, c)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if err := g.vet(ctx, c, resp); err != nil {
		return err
	}
	return c.relay(ctx, resp, silence)
}

func (c *call) relay(ctx context.Context, resp *http.Response, silence *time.Timer) error {
	if c.listens() {
		silence.Stop()
	} else {
		c.writer.Heard = func() { silence.Reset(c.timeout) }
	}
	c.body, c.envelope.Meta = nil, nil // a stream can last for days
	return c.upstreamError(ctx, c.writer.Copy(resp))
}

// listens reports whether the request opens a stream that waits for news, as opposed to one that waits for an answer.
func (c *call) listens() bool {
	return c.request.Method == http.MethodGet || c.envelope.Method == rpc.Listen
}

// tool returns the tool that is called, or "".
func (c *call) tool() string {
	if c.envelope.Method == rpc.ToolsCall {
		return c.envelope.Name
	}
	return ""
}

func (c *call) watchSilence(cancel context.CancelCauseFunc) *time.Timer {
	return time.AfterFunc(c.timeout, func() {
		cancel(refusal.Newf(refusal.UpstreamTimeout, "The server %q sent nothing for %s", c.slug, c.timeout))
	})
}

// fail tells the client of an error, in whatever way is still open.
func (c *call) fail(ctx context.Context, err error) {
	w := c.writer.W
	if c.request.Context().Err() != nil && !refusal.Is(err, refusal.SlowBody) || errors.Is(err, relay.ErrClientGone) {
		return // nobody is left to tell
	}
	if ctx.Err() != nil && !refusal.Is(err, refusal.SlowBody) {
		err = context.Cause(ctx)
	}
	r := refusal.From(err)
	if !c.writer.Started {
		if c.refused != nil {
			c.refused <- r
		} else if r.Reason.Kind().Status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", c.snap.oauth.Challenge(c.request, c.slug, r))
		}
		refusal.Write(w, r, c.envelope.ID)
		return
	}
	refusal.Record(w, r)
	// An error would keep a client from resuming a stream that the upstream dropped.
	var last []byte
	if c.envelope.IsRequest() && (ctx.Err() != nil || !c.writer.Resumable()) {
		last = r.RPC(c.envelope.ID)
	}
	if !c.writer.Interrupt(last) {
		panic(http.ErrAbortHandler)
	}
}

package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/diagnosis"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Explain takes a credential down the request path, as far as the last step before anything is spent or sent.
func (g *Gateway) Explain(ctx context.Context, q *diagnosis.Question) (*diagnosis.Report, error) {
	snap := g.snapshot.Load()
	s := snap.servers[q.Server]
	if s == nil {
		return nil, unknownServer(q.Server)
	}
	c := &call{snap: snap, request: explainedRequest(ctx, snap, q), visit: &httpapi.Visit{}, slug: q.Server, resource: q.Server}
	if c.envelope = (rpc.Envelope{Method: rpc.ToolsList}); q.Tool != "" {
		c.envelope = rpc.Envelope{Method: rpc.ToolsCall, Name: q.Tool}
	}
	var steps diagnosis.List
	header, name, err := g.rehearse(ctx, c, &steps)
	if err == nil {
		report := diagnosis.NewReport(steps.Checks)
		report.Headers = header
		return report, nil
	}
	refused := refusal.From(err)
	kind := refused.Reason.Kind()
	steps.Add(name, diagnosis.Failed, refused.Error(), kind.Remedy)
	if t, err := jose.Parse(strings.TrimPrefix(q.Credential, "Bearer ")); err == nil && c.caller == nil {
		steps.Add("the token, unverified", diagnosis.Skipped, fmt.Sprintf("alg %q, kid %q, iss %q, aud %q, sub %q",
			t.Header.String("alg"), t.KeyID(), t.Claims.String("iss"), t.Claims.Strings("aud"), t.Claims.String("sub")), "")
	}
	report := diagnosis.NewReport(steps.Checks)
	report.Status, report.Reason = kind.Status, refused.Reason
	return report, nil
}

func explainedRequest(ctx context.Context, snap *snapshot, q *diagnosis.Question) *http.Request {
	h := http.Header{"Content-Type": {"application/json"}, "Accept": {"application/json, text/event-stream"}}
	if credential := strings.TrimPrefix(q.Credential, "Bearer "); credential != "" {
		name := "Authorization"
		if v := snap.cfg.Servers[q.Server].JWTValidation; v != nil && !snap.auth.Accounts.LooksLikeKey(credential) {
			name = v.HeaderKey
		}
		h.Set(name, "Bearer "+credential)
	}
	for name, value := range q.Headers {
		h.Set(name, value)
	}
	return (&http.Request{Method: http.MethodPost, Header: h}).WithContext(ctx)
}

// rehearse notes each step that passes. It returns the headers for the upstream, or the step that refuses.
func (g *Gateway) rehearse(ctx context.Context, c *call, steps *diagnosis.List) (header http.Header, step string, err error) {
	if step, err := rehearseAdmission(c, g.admit(ctx, c), steps); err != nil {
		return nil, step, err
	}
	if c.tool() == "" {
		steps.Add("tool policy and limits", diagnosis.Skipped, "they apply to a tool; pass --tool", "")
	} else {
		if err := g.allowTool(ctx, c); err != nil {
			return nil, "tool policy", err
		}
		steps.Add("tool policy", diagnosis.OK, c.tool()+" is allowed", "")
		detail := "none applies"
		if bill := c.prepareBill(); bill != nil {
			if err := bill.Preview(ctx, g.db.Backend); err != nil {
				return nil, "limits", err
			}
			detail = "there is room for the call"
		}
		steps.Add("limits", diagnosis.OK, detail, "")
	}
	who, err := c.server.client.IdentityOf(c.caller)
	if err != nil {
		return nil, "identity forwarding", err
	}
	credential, err := c.server.client.Source.Credential(ctx, c.caller)
	if err != nil {
		return nil, "upstream credential", err
	}
	steps.Add("upstream credential", diagnosis.OK, "auth_type "+c.server.AuthType, "")
	if c.server.Transport == config.TransportStdio {
		detail := "no identity is forwarded"
		if who != "" {
			detail = "the caller's identity travels in _meta"
		}
		steps.Add("local command", diagnosis.OK, "it gets no headers; "+detail, "")
		return nil, "", nil
	}
	header, err = c.server.client.Preview(c.outgoing(), credential, who)
	return header, "upstream credential", err
}

// rehearseAdmission tells from admit's outcome which of its checks passed. They are listed in the order in which it makes them.
func rehearseAdmission(c *call, err error, steps *diagnosis.List) (step string, _ error) {
	who := c.caller
	if who == nil || refusal.Is(err, refusal.TenantMismatch) {
		return "credential", err
	}
	steps.Add("credential", diagnosis.OK, fmt.Sprintf("%s %q of %s", who.Way, who.Name, who.Person.Issuer), "")
	for _, check := range []struct {
		name, detail string
		reason       refusal.Reason
	}{
		{"resource", "the credential is good for " + cmp.Or(who.Resource, "any route"), refusal.WrongResource},
		{"kill switches", "none applies", refusal.KillSwitch},
		{"scope", strings.Join(who.Scopes, " "), refusal.MissingScope},
		{"role", who.Role, refusal.MissingRole},
		{"workspace", who.Workspace + ", of the organisation " + who.Organisation, refusal.WrongWorkspace},
		{"server", c.slug + " is granted", refusal.ServerNotGranted},
	} {
		if refusal.Is(err, check.reason) {
			return check.name, err
		}
		steps.Add(check.name, diagnosis.OK, check.detail, "")
	}
	return "request", err
}
